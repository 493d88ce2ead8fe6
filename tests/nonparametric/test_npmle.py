import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_ms as ms
from pymc_ms.data._histories import Hidden, read_histories
from pymc_ms.graph import StateGraph
from pymc_ms.nonparametric._chain import Chain

import ode
from studies import SCENARIOS, scenario
from support import TOOTH_EDGES, frame_of, shared

ILLNESS, EXTENDED = [(1, 2), (1, 3), (2, 3)], [(1, 2), (1, 3), (2, 4)]
REFERENCES = {
    "sc3_n100": (ILLNESS, []),
    "sc3_n500": (ILLNESS, []),
    "sc4_n100": (EXTENDED, [3, 4]),
    "sc4_n500": (EXTENDED, [3, 4]),
    "tandmob_saved": (TOOTH_EDGES, []),
}


def reference(name):
    peer, (edges, exact) = shared(f"reference/icmstate_{name}.json"), REFERENCES[name]
    return (
        peer.get("fits", [peer]),
        edges,
        ms.Panel(shared(f"data/{peer['data']}"), "id", exact=exact),
    )


def turnbull(left, right, entry):
    """The masses at the right ends, by plain self-consistency with truncation."""
    ends = np.unique([*right, *entry[entry > 0]])
    inside = (left[:, None] < ends) & (ends <= right[:, None])
    visible = ends > entry[:, None]
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(30_000):
        mass *= (1 / (inside @ mass)) @ inside + (1 / (visible @ mass)) @ ~visible
        mass /= mass.sum()
    return ends, mass, np.log(inside @ mass / (visible @ mass)).sum()


@pytest.mark.parametrize("method", ["multinomial", "poisson"])
@pytest.mark.parametrize("delayed", [False, True])
def test_two_states_reduce_to_turnbull(method, delayed):
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 1.5, 80) * (rng.random(80) < 0.5 * delayed)
    times = entry + rng.exponential(2, 80)
    left, right = entry + (times - entry) * rng.random(80), times + rng.random(80)
    panel = ms.Panel(
        frame_of(*([(e, 0), (a, 0), (b, 1)] for e, a, b in zip(entry, left, right, strict=True))),
        origin=0,
    )
    fit = ms.npmle([(0, 1)], panel, method, tol=1e-6)
    (ends, mass, loglik) = turnbull(left, right, entry)
    assert fit.is_optimal
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(fit.occupancy(ends).estimate[0, :, 1], np.cumsum(mass), atol=1e-3)


def test_current_status_data_reduce_to_isotonic_regression():
    rng = np.random.default_rng(2)
    times = np.sort(rng.uniform(0, 3, 300))
    status = (rng.exponential(1.5, 300) < times).astype(int)
    fit = ms.npmle(
        [(0, 1)], ms.Panel(frame_of(*([(0, 0), row] for row in zip(times, status, strict=True))))
    )
    isotonic = optimize.isotonic_regression(status).x
    np.testing.assert_allclose(fit.occupancy(times).estimate[0, :, 1], isotonic, atol=2e-4)
    np.testing.assert_allclose(fit.intervals["right"], times[np.diff(isotonic, prepend=0) > 1e-9])


@pytest.mark.parametrize("options", [{"exact": [2, 3]}, {"obstype": "continuous"}])
def test_exact_data_reduce_to_nelson_aalen(options):
    families = dict.fromkeys(ILLNESS, ms.Weibull(1.5, 3.0))
    panel = ms.simulate(families, [[0, end] for end in np.linspace(1, 6, 120)], seed=1, **options)
    rows = panel.frame.assign(
        start=lambda f: f["time"].shift(), before=lambda f: f.groupby("subject")["state"].shift()
    )
    ours = ms.npmle(ILLNESS, panel).cumulative_hazard([2, 4]).estimate[0]
    for index, (a, b) in enumerate(ILLNESS):
        stays = rows[rows["before"] == a]
        times = stays.loc[stays["state"] == b, "time"].to_numpy()
        at_risk = np.array(
            [((stays["start"] < time) & (time <= stays["time"])).sum() for time in times]
        )
        np.testing.assert_allclose(
            ours[:, index], [(1 / at_risk)[times <= end].sum() for end in (2, 4)]
        )


@pytest.mark.parametrize("name", ["sc3_n100", "sc4_n100", "tandmob_saved"])
def test_the_likelihood_at_icmstates_jumps(name):
    fits, edges, panel = reference(name)
    peer = next(fit for fit in fits if fit["tol"] == 1e-4)
    jumps, graph = shared(f"reference/{peer['jumps_file']}").to_numpy(), StateGraph(edges)
    histories = read_histories(panel._data, graph, Hidden())
    times, seen = np.r_[0, jumps[:, 0]], np.unique(histories.times)
    times[np.abs(times[:, None] - seen).argmin(axis=0)] = seen  # parsers differ in the last bit
    chain = Chain(graph, histories, times)
    loglik = chain.expect(
        chain.with_stays(jumps[:, 1:]), chain.segment_weights(panel._data.weights)
    ).loglik
    assert loglik == pytest.approx(peer["loglik"], abs=1e-6)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_optimum_is_at_least_icmstates(name):
    fits, edges, panel = reference(name)
    fit = ms.npmle(edges, panel)
    assert fit.is_optimal
    assert fit.loglik >= max(peer["loglik"] for peer in fits)
    assert (np.diff(fit.history) > -1e-9).all()


def test_plain_em_has_icmstates_first_iterate_and_warns():
    (peer,), edges, panel = reference("tandmob_saved")
    with pytest.warns(ms.FitWarning, match="stopped before the optimum, after 3 iterations"):
        fit = ms.npmle(edges, panel, accelerate=False, max_iterations=3)
    assert not fit.is_optimal
    np.testing.assert_allclose(fit.history[:2], peer["saved_loglik_history_first2"], rtol=1e-7)


def test_plain_poisson_em_rises_more_slowly():
    with pytest.warns(ms.FitWarning):
        fast, slow = (
            ms.npmle(ILLNESS, scenario(1, 100, 1), m, accelerate=False, max_iterations=50)
            for m in ("multinomial", "poisson")
        )
    assert (np.diff(slow.history) > 0).all()
    assert slow.loglik < fast.loglik


@pytest.mark.parametrize("number", SCENARIOS)
def test_the_papers_scenarios(number):
    laws, times = SCENARIOS[number], [3.0, 6.0, 9.0]

    def rates(t):
        return {
            (a - 1, b - 1): k / scale * (t / scale) ** (k - 1)
            for (a, b), (k, scale) in laws.items()
        }

    truth = [ode.advance(np.eye(3 + (number == 4))[0], rates, 0, time) for time in times]
    fits = [ms.npmle(laws, scenario(number, 300, seed), tol=1e-2) for seed in range(12)]
    estimates = np.array([fit.transition_probability(0, times).estimate[0, :, 0] for fit in fits])
    assert np.abs(estimates.mean(axis=0) - truth).max() < 0.04


def brute_force(histories, sets):
    """The highest log-likelihood over the jumps at times 1, 2, 3, by a general optimiser."""

    def loss(logits):
        first, second = special.softmax(logits[:9].reshape(3, 3), axis=1), special.expit(logits[9:])
        matrices = [
            np.array([f, [0, 1 - s, s], [0, 0, 1]]) for f, s in zip(first, second, strict=True)
        ]
        total = 0.0
        for rows in histories:
            vector = np.eye(3)[0]
            for time, matrix in enumerate(matrices[: rows[-1][0]], 1):
                seen = dict(rows).get(time)
                vector = (
                    vector
                    @ matrix
                    * (1 if seen is None else np.isin([1, 2, 3], sets.get(seen, seen)))
                )
                vector = vector / vector.sum() if time == rows[0][0] else vector
            total -= np.log(vector.sum())
        return total

    return -optimize.minimize(loss, np.zeros(12), options={"gtol": 1e-7}).fun


def test_state_sets_also_at_a_delayed_entry():
    frame = ms.simulate(
        dict.fromkeys(ILLNESS, ms.Exponential(0.3)), range(4), subjects=60, seed=1
    ).frame
    frame.loc[(frame["state"] < 3) & (frame["time"] > 0) & (frame.index % 3 == 0), "state"] = 9
    frame = frame[(frame["time"] > 0) | (frame["subject"] % 2 == 0)]
    histories = [
        [(int(t), s) for t, s in rows[["time", "state"]].to_numpy()]
        for _, rows in frame.groupby("subject")
    ]
    fit = ms.npmle(ILLNESS, ms.Panel(frame, state_sets={9: [1, 2]}, origin=0), tol=1e-6)
    assert fit.loglik == pytest.approx(brute_force(histories, {9: [1, 2]}), abs=1e-4)


def test_two_moves_between_neighbouring_times_get_room():
    fit = ms.npmle(
        [(0, 1), (1, 2)], ms.Panel(frame_of(*([(0, 0), (1, state)] for state in (0, 1, 2, 2))))
    )
    np.testing.assert_allclose(fit.occupancy(1).estimate[0, 0], [0.25, 0.25, 0.5], atol=1e-3)


def test_strata_bootstrap_and_unreliable_times():
    frame = frame_of(
        *([(0, 0), (1, int(i % 4 < 1 + i // 200))] for i in range(400)), [(1, 0), (2, 1)]
    )
    fit = ms.npmle(
        [(0, 1)], ms.Panel(frame.eval("arm = subject >= 200")), strata="arm", bootstrap=300, seed=1
    )
    table = fit.occupancy([1, 2]).sel(state=1).summary()
    assert list(table["reliable"]) == [True, False, True, False]
    np.testing.assert_allclose(
        table.loc[0, ["lower", "upper"]].astype(float),
        stats.binom(200, 0.25).ppf([0.025, 0.975]) / 200,
        atol=0.015,
    )
    assert fit.occupancy(1).contrast(True, False).estimate[0, 1] == pytest.approx(0.25, abs=1e-3)


def test_it_is_laid_under_a_parametric_fit():
    panel = scenario(1, 150, 1)
    free = ms.npmle(ILLNESS, panel, tol=1e-2)
    fit = ms.Model(dict.fromkeys(ILLNESS, ms.Exponential()), panel).fit_ml()
    for method in ("occupancy", "cumulative_hazard"):
        ax = getattr(fit, method)(range(12), draws=20).plot(npmle=free)
        assert sum(line.get_drawstyle() == "steps-post" for line in ax.lines) >= 3
    assert free.occupancy(range(12)).summary()["lower"].isna().all()
    with pytest.raises(ms.ModelError, match="goes with plots of"):
        fit.survival(1).plot(npmle=free)
    plt.close("all")


def test_refusals():
    panel = ms.Panel(pd.DataFrame({"subject": 1, "time": [0, 1], "state": [1, 2]}), exact=[2])
    with pytest.raises(ms.ModelError, match="has a cycle, through 1, 2"):
        ms.npmle([(1, 2), (2, 1)], ms.Panel(panel.frame))
    with pytest.raises(ms.ModelError, match="takes no exact times"):
        ms.npmle([(1, 2)], panel, method="poisson")
