import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.integrate import quad
from scipy.linalg import expm

import pymc_ms as ms

from phases import PhaseChain
from support import REVERSIBLE_EDGES, cav_model, cav_panel, frame_of, shared
from weibull_paths import illness_death

LAWS = {
    ("a", "b"): (2, 1.1),
    ("a", "d"): (2, 0.3),
    ("b", "a"): (3, 2.4),
    ("b", "c"): (2, 0.9),
    ("c", "d"): (2, 0.7),
}
CHAIN, STATES = PhaseChain(LAWS), ["a", "b", "d", "c"]


def at(transitions, values=None, **options):
    (first, second), *_ = transitions
    return ms.Model(transitions, ms.Panel(frame_of([(0, first), (3, second)])), **options).at(
        values or {}
    )


@pytest.fixture(scope="module")
def erlang():
    return at({edge: ms.Gamma(*law) for edge, law in LAWS.items()})


def chain_after(vector, time, stop=None):
    rates = (CHAIN.within + CHAIN.between) * (CHAIN.state != stop)[:, None]
    return vector @ expm(rates * time)


def by_state(vector):
    return [vector[CHAIN.state == state].sum() for state in STATES]


def entering(state):
    return 1.0 * (CHAIN.fresh & (CHAIN.state == state))


def test_msms_quoted_quantities_from_the_first_state():
    panel, order = cav_panel(ms.datasets.cav()), ["well", "mild", "severe", "dead"]
    fit = ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential()), panel).fit_ml()
    for prediction, quoted in [
        (fit.occupancy(5), [0.519678, 0.138520, 0.091198, 0.250603]),
        (fit.first_passage(10), [1, 0.613981, 0.356708, 0.505199]),
        (fit.time_in_state(10), [5.602547, 1.172239, 0.717781, 2.507433]),
        (fit.time_in_state(np.inf), [8.816371, 2.229900, 1.747843, np.inf]),
    ]:
        np.testing.assert_allclose(prediction.estimate.sel(state=order).squeeze(), quoted, 2e-4)
    table = fit.sojourn().sel(state="well", statistic="mean").summary(method="delta")
    quoted = [[5.8699, 0.3308, 5.2561, 6.5555]]
    np.testing.assert_allclose(table[["estimate", "sd", "lower", "upper"]], quoted, rtol=1e-3)


def test_msms_derived_quantities():
    peer = shared("reference/msm_cav.json")
    model = ms.Model(
        dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential()), cav_panel(ms.datasets.cav())
    )
    fit, derived, order = model.fit_ml(), peer["derived"], ["well", "mild", "severe", "dead"]

    def close(prediction, expected, **labels):
        np.testing.assert_allclose(
            prediction.estimate.sel(labels).squeeze(), expected, rtol=2e-4, atol=1e-6
        )

    close(fit.transition_probability(0, 5), derived["pmatrix_t5"], from_state=order, to_state=order)
    close(fit.next_state(), derived["pnext"], from_state=order, to_state=order)
    for index, state in enumerate(order[:3]):
        close(
            fit.time_in_state(10, state=state), derived["totlos_0_10"]["value"][index], state=order
        )
        close(fit.first_passage(10, state=state), derived["ppass_10"]["value"][index], state=order)
        close(fit.time_until("dead", 300, state=state), derived["efpt_to_4"][index])
        close(
            fit.time_until(["severe", "dead"], 300, state=state), derived["efpt_to_3_or_4"][index]
        )
    table = (
        fit.sojourn()
        .sel(statistic="mean")
        .summary(method="delta")[["estimate", "sd", "lower", "upper"]]
    )
    np.testing.assert_allclose(
        table.T, [derived["sojourn"][k] for k in ("mean", "se", "lower", "upper")], rtol=1e-3
    )
    assert fit.hazard(2).estimate.sel(transition="mild->severe").item() == pytest.approx(
        derived["Q"][1][2], rel=2e-4
    )


def test_smms_occupancy():
    peer = shared("reference/smms_weib_occupancy.csv")
    fit = cav_model().at(
        list(shared("reference/smms_loglik.json")["cases"]["weib_saved"]["param"].values())
    )
    for (dage, ihd), rows in peer.groupby(["dage_st", "ihd"]):
        ours = fit.occupancy(rows["time"], {"dage": dage, "ihd": ihd}).estimate[0]
        np.testing.assert_allclose(ours, rows[["p1", "p2", "p3", "p4"]], atol=1e-4)


def test_occupancy_and_first_passage_against_the_phase_chain(erlang):
    times = [0, 0.5, 4, 9]
    wanted = [by_state(chain_after(entering("a"), time)) for time in times]
    np.testing.assert_allclose(erlang.occupancy(times).estimate[0], wanted, atol=1e-6)
    np.testing.assert_allclose(
        erlang.survival(times).estimate[0], 1 - np.array(wanted)[:, 2], atol=1e-6
    )
    visited = [
        [by_state(chain_after(entering("a"), t, s))[i] for i, s in enumerate(STATES)] for t in times
    ]
    np.testing.assert_allclose(erlang.first_passage(times).estimate[0], visited, atol=1e-6)


@pytest.mark.parametrize("duration", [None, 0, 1.5])
def test_transition_probabilities_against_the_phase_chain(erlang, duration):
    ours = erlang.transition_probability(2, [2, 5], duration=duration).estimate[0]
    for index, state in enumerate(STATES):
        vector = (
            chain_after(entering("a"), 2)
            if duration is None
            else entering(state) @ expm(CHAIN.within * duration)
        )
        vector = vector * (CHAIN.state == state) / by_state(vector)[index]
        np.testing.assert_allclose(
            ours[:, index], [by_state(chain_after(vector, t)) for t in (0, 3)], atol=1e-6
        )


def test_discounted_time_in_state(erlang):
    wanted = [
        [
            quad(
                lambda t, i=i: np.exp(-0.05 * t) * by_state(chain_after(entering("a"), t))[i],
                0,
                end,
            )[0]
            for i in range(4)
        ]
        for end in (2, 8)
    ]
    np.testing.assert_allclose(
        erlang.time_in_state([2, 8], discount=0.05).estimate[0], wanted, atol=1e-5
    )


def test_a_subjects_own_past_and_future(erlang):
    rows = [(0, "a"), (2, "b"), (3.5, "c")]
    times = [-1, 0, 1, 2, 3, 6]
    panel = ms.Panel(frame_of(rows, [(0, "a")], [(0, "a"), (2.5, "d")]), exact=["d"])
    ours = erlang.predict(panel, times).estimate
    assert ours.isel(time=0).isnull().all()
    for time in (1, 3, 6):
        with np.errstate(all="ignore"):
            joint = [CHAIN.loglik(sorted([*rows, (time, state)])) for state in STATES]
        np.testing.assert_allclose(
            ours.sel(subject=0, time=time),
            np.nan_to_num(np.exp(joint - CHAIN.loglik(rows))),
            atol=1e-6,
        )
    np.testing.assert_allclose(ours.sel(subject=0, time=[0, 2]), np.eye(4)[:2])
    np.testing.assert_allclose(ours[1, 1:], erlang.occupancy(times[1:]).estimate[0], atol=1e-6)
    np.testing.assert_allclose(ours.sel(subject=2, state="d")[1:], [0, 0, 0, 1, 1])


def test_true_states_behind_misclassified_readings():
    fit = at({(0, 1): ms.Exponential(0.3)}, misclassification={(0, 1): 0.2})
    healthy = 0.2 * np.exp(-0.6)
    ours = fit.predict(ms.Panel(frame_of([(0, 0), (2, 1)])), 2).estimate
    assert ours.sel(state=0).item() == pytest.approx(healthy / (healthy + 1 - np.exp(-0.6)))


@pytest.mark.parametrize("shape", [0.1, 1.0, 8.0])
def test_a_weibull_sojourn(shape):
    fit, law = at({(0, 1): ms.Weibull(shape, 2.0)}), stats.weibull_min(shape, scale=2)
    np.testing.assert_allclose(
        fit.sojourn().estimate[0, 0], [law.mean(), *law.ppf([0.25, 0.5, 0.75])], rtol=1e-6
    )
    assert fit.sojourn(1.5).estimate[0, 0, 0] == pytest.approx(quad(law.sf, 0, 1.5)[0], rel=1e-6)
    np.testing.assert_allclose(
        fit.cumulative_hazard([0, 1, 3]).estimate[0, :, 0], -law.logsf([0, 1, 3])
    )
    assert fit.hazard(0).estimate.item() == pytest.approx({0.1: np.inf, 1.0: 0.5, 8.0: 0}[shape])


def test_a_stay_that_may_never_end():
    fit = at({(0, 1): ms.Gompertz(0.2, -0.4)})
    assert fit.next_state().estimate[0, 0, 1] == pytest.approx(1 - np.exp(-0.5))
    assert list(np.isinf(fit.sojourn().estimate[0, 0])) == [True, False, True, True]


def test_translation_between_the_embedded_chain_and_competing_risks():
    times, laws = np.array([0.3, 1, 4]), [stats.weibull_min(0.7, scale=2), stats.gamma(3)]
    families = {(0, 1): ms.Weibull(0.7, 2.0), (0, 2): ms.Gamma(3, 1.0)}
    chain = at(families, branching={0: {1: 0.3}})
    densities = np.transpose([law.pdf(times) for law in laws])
    staying = 0.3 * laws[0].sf(times) + 0.7 * laws[1].sf(times)
    np.testing.assert_allclose(
        chain.hazard(times).estimate[0], densities * [0.3, 0.7] / staying[:, None]
    )
    np.testing.assert_allclose(
        chain.cumulative_hazard(times).estimate[0].sum("transition"), -np.log(staying), rtol=1e-6
    )
    np.testing.assert_allclose(chain.sojourn_density(times).estimate[0], densities, rtol=1e-6)
    risks, first = at(families), quad(lambda t: laws[0].pdf(t) * laws[1].sf(t), 0, np.inf)[0]
    np.testing.assert_allclose(risks.next_state().estimate[0, 0], [0, first, 1 - first], rtol=1e-6)
    np.testing.assert_allclose(
        risks.sojourn_density(times).estimate[0, :, 0],
        densities[:, 0] * laws[1].sf(times) / first,
        rtol=1e-6,
    )


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_predictions_integrate_across_a_cut(clock):
    fit = at({(0, 1): ms.Piecewise([5], 0.1, clock=clock)}, [np.log(4)])
    assert fit.survival(7).estimate.item() == pytest.approx(np.exp(-1.3))
    mean = -10 * np.expm1(-0.5) - 2.5 * np.exp(-0.5) * np.expm1(-0.8)
    assert fit.time_in_state(7).estimate[0, 0] == pytest.approx(mean)
    assert fit.sojourn(7).estimate[0, 0, 0] == pytest.approx(mean)


@given(st.lists(st.floats(0.3, 4), min_size=3, max_size=3), st.floats(0.1, 20))
def test_rows_sum_to_one_before_they_are_normalised(shapes, time):
    families = [
        ms.Weibull(shapes[0], 3.0),
        ms.LogLogistic(shapes[1], 5.0),
        ms.Gamma(shapes[2], 0.5),
    ]
    fit = at(dict(zip([(0, 1), (0, 2), (1, 3)], families, strict=True)))
    occupancy, visited = fit.occupancy(time).estimate[0, 0], fit.first_passage(time).estimate[0, 0]
    assert occupancy.sum() == pytest.approx(1)
    np.testing.assert_allclose(occupancy[2:], visited[2:], atol=2e-6)


@pytest.fixture(scope="module")
def fitted():
    frame = illness_death(150, seed=1).assign(
        arm=lambda f: np.where(f["subject"] % 3, "new", "old")
    )
    families = dict.fromkeys([(0, 1), (0, 2), (1, 2)], ms.Weibull(scale="center(x) + arm"))
    model = ms.Model(families, ms.Panel(frame, exact=[2]), tie=[["*[center(x)]"], ["*arm*"]])
    return model, model.fit_ml(), frame.groupby("subject").first()


def test_the_population_average_is_taken_within_each_draw(fitted):
    model, fit, people = fitted
    average, each = (fit.occupancy([1, 5], profiles, draws=8).draws for profiles in (None, people))
    assert average.dims == ("chain", "draw", "profile", "time", "state")
    np.testing.assert_allclose(average[:, :, 0], each.mean("profile"), atol=3e-5)
    one = model.at(fit._fitted.draws[2, int(each["draw"][1])]).occupancy([1, 5], people[:1])
    np.testing.assert_allclose(each[2, 1, 0], one.estimate[0], atol=3e-5)


def test_contrasts_and_delta_bands(fitted):
    profiles = pd.DataFrame({"x": 0, "arm": ["new", "old"]}, ["treated", "control"])
    years = fitted[1].time_in_state(5, profiles)
    gain = years.contrast("treated", "control")
    ratio = years.contrast("treated", "control", ratio=True)
    np.testing.assert_allclose(gain.draws, years.draws[:, :, 0] - years.draws[:, :, 1])
    np.testing.assert_allclose(ratio.estimate, years.estimate[0] / years.estimate[1])
    assert list(gain.summary()) == ["state", "estimate", "sd", "lower", "upper"]
    np.testing.assert_allclose(gain.summary(method="delta")["sd"], gain.summary()["sd"], rtol=0.1)
    band = fitted[1].survival(5, profiles).summary(method="delta")
    np.testing.assert_allclose(
        special.logit(band["estimate"]), special.logit(band[["lower", "upper"]]).mean(axis=1)
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1], {"x": [0]}), ms.ModelError, "uses 'arm', which is not a column"),
        (([1], {"x": [0], "arm": ["mid"]}), ms.DataError, "'arm' has the level 'mid'"),
        (([1], {"x": [np.nan], "arm": ["old"]}), ms.DataError, "'x' is missing"),
        (([1], {"x": [0, 1], "arm": ["old"] * 3}), ms.DataError, "differ in length"),
        (([-1],), ms.ModelError, "the prediction starts at 0"),
        (("soon",), ms.ModelError, "finite numbers"),
    ],
)
def test_bad_requests(fitted, arguments, error, message):
    with pytest.raises(error, match=message):
        fitted[1].occupancy(*arguments)
