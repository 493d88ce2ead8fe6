"""The differences from each peer and closed form that the tests hold the package to.

The cases are the tests' own. The peers' results are read from ../shared, and skipped without it.
"""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import pymc_ms as ms

from families import test_families as families
from inference import test_msm as msm
from inference import test_observation_schemes as schemes
from kernels import test_cycles as cycles
from kernels import test_markov as markov
from kernels import test_shapes as shapes
from likelihood import test_events as events
from likelihood import test_heart_transplant as heart
from measuring import heading, line
from nonparametric import test_npmle as npmle
from support import REVERSIBLE_EDGES, cav_model, cav_panel, frame_of, shared


def largest(ours, theirs):
    return f"{np.abs(np.subtract(np.asarray(ours), np.asarray(theirs))).max():.0e}"


def against_smms():
    saved, precise = heart.saved_optimum(), shared("reference/smms_loglik_per_patient.csv")
    total = largest(cav_model().loglik(saved), -1374.25618)
    yield "smms", "heart transplant: log L at the authors' optimum, default `tol`", total
    each = largest(cav_model(tol=1e-7).loglik(saved, True), precise["weib_saved_precise"])
    yield "smms, integrated precisely", "… each patient, `tol=1e-7`", each
    peer, fit = shared("reference/smms_weib_occupancy.csv"), cav_model().at(saved)
    ours = [
        fit.occupancy(r.time, {"dage": r.dage_st, "ihd": r.ihd}).estimate[0, 0]
        for r in peer.itertuples()
    ]
    yield "smms", "… occupancy", largest(ours, peer[["p1", "p2", "p3", "p4"]])


def against_msm():
    for name in msm.FITS:
        peer, fit = msm.both_fits(name)
        ratios = np.divide(*msm.where_identified(peer, fit))
        differences = (
            largest(-2 * fit.loglik, peer["minus2loglik"]),
            *(largest(r, 1) for r in ratios.T),
        )
        yield (
            "msm",
            f"`{name}`: −2 log L; estimates and standard errors, relative",
            "; ".join(differences),
        )
    model = ms.Model(
        dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential()), cav_panel(ms.datasets.cav())
    )
    order = ["well", "mild", "severe", "dead"]
    ours = (
        model.fit_ml().transition_probability(0, 5).estimate.sel(from_state=order, to_state=order)
    )
    theirs = shared("reference/msm_cav.json")["derived"]["pmatrix_t5"]
    yield "msm", "`cav`: transition probabilities over 5 years", largest(ours.squeeze(), theirs)


def against_other_packages():
    edges = [("none", "dementia"), ("none", "death"), ("dementia", "death")]
    model = ms.Model(
        dict.fromkeys(edges, ms.Weibull(ph="certif", clock="forward")), schemes.paquid_panel()
    )
    yield "SmoothHazard", "`paq1000`: maximum log L", largest(model.fit_ml().loglik, -3071.4793)
    names = {"from_state": "state.h", "to_state": "state.j", "duration": "time"}
    panel = ms.Panel.from_intervals(shared("data/asthma.csv"), "id", **names)
    edges = [(a, b) for a in (1, 2, 3) for b in (1, 2, 3) if a != b]
    model = ms.Model(
        dict.fromkeys(edges, ms.Weibull()), panel, branching=dict.fromkeys((1, 2, 3), "1")
    )
    yield (
        "SemiMarkov",
        "`asthma`: log L from one start",
        largest(model.fit_ml(starts=1).loglik, -1178.8862),
    )
    yield (
        "SemiMarkov",
        "… from the default starts",
        f"{model.fit_ml().loglik + 1178.8862:.1f} higher",
    )
    for name in npmle.REFERENCES:
        fits, edges, panel = npmle.reference(name)
        gain = ms.npmle(edges, panel).loglik - max(fit["loglik"] for fit in fits)
        yield "icmstate", f"`{name}`: log L where each stops", f"{gain:.3f} higher"


def against_closed_forms():
    errors = [
        np.abs(ms.Model({("a", "b"): family()}, families.PANEL).loglik(values, True) - expected)
        / (1 + np.abs(expected))
        for family, values, expected in families.CASES
    ]
    yield (
        "SciPy and closed forms",
        "every family: log density and survival, relative",
        largest(errors, 0),
    )
    powers = np.linspace(0.5, 0.9, 9)
    chain = {(state, state + 1): ms.Gamma(power, 1.3) for state, power in enumerate(powers)}
    ours = ms.Model(chain, ms.Panel(frame_of([(0, 0), (2, 9)])), tol=1e-5).loglik({})
    theirs = stats.gamma(powers.sum(), scale=1 / 1.3).logcdf(2)
    yield "a sum of gammas", "10 states in one gap, `tol=1e-5`", largest(ours, theirs)
    rng, labels = np.random.default_rng(3), ["well", "ill", "worse", "alive", "sick"]
    histories = [cycles.random_history(rng, labels, 5, last) for last in [*labels, "dead"]]
    ours = cycles.model_of(histories, exact=["dead"]).loglik(cycles.VALUES, True)
    theirs = [cycles.CHAIN.loglik(rows, ["dead"], cycles.SETS) for rows in histories]
    yield "a chain of phases", "Erlang cycles with state sets, `tol=1e-5`", largest(ours, theirs)
    transitions, rates, values = markov.varying(0.5)
    ours = ms.Model(transitions, markov.PANEL, tol=1e-7).loglik(values, True)
    yield (
        "SciPy's ODE solver",
        "varying Markov hazards, `tol=1e-7`",
        largest(ours, markov.expected(rates, [1.5, 2.5])),
    )


def against_quadrature():
    pair = heart.against_the_oracle([0.05, 20, 0.05, 20, 0.05], [11, 6, 12, 14, 8], 1e-7)
    yield "nested quadrature", "shapes of 0.05 and 20, `tol=1e-7`", largest(*pair)
    cases = [
        {"dementia": dementia, "institution": institution, "death": events.DIED}
        for own in events.THREE.values()
        for dementia, institution in own
    ]
    model, values = events.model_of(cases, True)
    theirs = [np.log(events.likelihood(case, np.cos(i), True)) for i, case in enumerate(cases)]
    yield (
        "nested quadrature",
        "Commenges's equations 15 to 18",
        largest(model.loglik(values, True), theirs),
    )
    transitions, values, functions, options = shapes.foucher()
    pair = shapes.both_logliks(
        transitions, values, functions, list(shapes.FOUCHER.values()), **options
    )
    yield "nested quadrature", "Foucher's equations 6 to 9, `tol=1e-6`", largest(*pair)


def against_classical_estimators():
    rng = np.random.default_rng(2)
    times = np.sort(rng.uniform(0, 3, 300))
    status = (rng.exponential(1.5, 300) < times).astype(int)
    panel = ms.Panel(frame_of(*([(0, 0), row] for row in zip(times, status, strict=True))))
    ours = ms.npmle([(0, 1)], panel).occupancy(times).estimate[0, :, 1]
    yield (
        "isotonic regression",
        "`npmle` of current-status data",
        largest(ours, optimize.isotonic_regression(status).x),
    )
    left, right = times[::4] * rng.random(75), times[::4] + rng.random(75)
    panel = ms.Panel(
        frame_of(*([(0, 0), (a, 0), (b, 1)] for a, b in zip(left, right, strict=True)))
    )
    theirs = npmle.turnbull(left, right, 0 * left)[2]
    yield (
        "Turnbull's estimator",
        "`npmle` of two states: log L",
        largest(ms.npmle([(0, 1)], panel).loglik, theirs),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    heading("against", "what", "largest difference")
    for name, comparison in list(globals().items()):
        try:
            for row in comparison() if name.startswith("against_") else ():
                line(*row)
        except pytest.skip.Exception as reason:
            line(name, str(reason), "skipped")
