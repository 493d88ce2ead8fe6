"""Marginal effects, paths of covariates, counts and values, against linear algebra and msm."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pymc_ms as ms

from phases import PhaseChain
from support import REVERSIBLE_EDGES, cav_panel, frame_of
from weibull_paths import illness_death

LAWS = {(0, 1): (2, 1.0), (1, 0): (3, 2.0), (1, 2): (1, 0.3), (0, 2): (1, 0.05)}
TINY = ms.Panel(
    frame_of([(0, 0, 0), (1, 1, 0)], [(0, 0, 1), (2, 2, 1)], columns=("time", "state", "x"))
)
EDGES, ALIVE = [(0, 1), (0, 2), (1, 2)], [0, 1]


def erlang(clock="reset"):
    """x = 1 doubles the rate of dying when ill. A forward Weibull of shape 1 is an exponential."""
    transitions = {e: ms.Gamma(shape=float(k), rate=r) for e, (k, r) in LAWS.items()}
    transitions[0, 2] = ms.Weibull(1.0, 20.0, clock=clock)
    transitions[1, 2] = ms.Exponential("x")
    return ms.Model(transitions, TINY).at(np.log([0.3, 2]))


def chain_at(x):
    chain = PhaseChain(LAWS | {(1, 2): (1, 0.3 * 2**x)})
    return chain, chain.within + chain.between


def occupied(rates, horizon, discount):
    """The discounted time in each phase, from each. The last phase is death."""
    rates = rates[:-1, :-1] - discount * np.eye(len(rates) - 1)
    ends = 0 * rates if horizon == np.inf else expm(rates * horizon)
    return np.linalg.solve(rates, ends - np.eye(len(rates)))


@pytest.mark.parametrize("clock", ["reset", "forward"])
@pytest.mark.parametrize(("horizon", "discount"), [(4, 0), (4, 0.1), (np.inf, 0), (np.inf, 0.05)])
def test_entries_and_values_on_a_cycle(clock, horizon, discount):
    (chain, rates), fit = chain_at(1), erlang(clock)
    first = np.where(chain.fresh, np.take([0.3, 0.7, 0], chain.state), 0)[:-1]
    times = first @ occupied(rates, horizon, discount)
    options = {"discount": discount, "state": {0: 0.3, 1: 0.7}}
    entries = np.bincount(chain.state, times @ chain.between[:-1])
    assert_allclose(fit.entries(horizon, {"x": 1}, **options).estimate[0], entries, rtol=2e-5)
    ill = times * (chain.state[:-1] == 1)
    expected = 3 * ill.sum() + 10 * (ill @ chain.between[:-1])[-1]
    value = fit.expected_value(horizon, {"x": 1}, per_time={1: 3}, per_move={(1, 2): 10}, **options)
    assert value.estimate.item() == pytest.approx(expected, rel=2e-5)


def test_entries_against_msm():
    panel = cav_panel(ms.datasets.cav())
    fit = ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential()), panel).fit_ml(starts=1)
    figures = {
        (np.inf, 0): [0.501953, 1.355697, 0.763951, 1],
        (10, 0): [0.263872, 0.810181, 0.401602, 0.505199],
        (10, 0.035): [0.221275, 0.700744, 0.336771, 0.425555],
    }
    for (horizon, discount), expected in figures.items():
        found = fit.entries(horizon, discount=discount).estimate
        assert_allclose(found.sel(state=["well", "mild", "severe", "dead"])[0], expected, atol=3e-4)


def test_a_cycle_that_is_never_left_has_endless_entries():
    panel = ms.Panel(frame_of([(0, 0), (1, 1)]))
    for clock in ("reset", "forward"):
        moves = dict.fromkeys([(0, 1), (1, 2), (2, 1)], ms.Weibull(1.0, 1.0, clock=clock))
        assert_allclose(
            ms.Model(moves, panel).at([]).entries(np.inf).estimate[0], [0, np.inf, np.inf]
        )


def test_moves_between_events_that_remember():
    moves = {(0, 1): ms.Exponential(0.5), (1, 2): ms.Exponential(0.3)}
    plain = ms.Model(moves, TINY).at([]).entries(3, discount=0.1).estimate
    fit = ms.Model(moves, TINY).at([])
    rates = np.array([[-0.5, 0.5, 0], [0, -0.3, 0.3], [0, 0, 0]])
    assert_allclose(plain[0, 1:], occupied(rates, 3, 0.1)[0] * [0.5, 0.3])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pymc_ms.prediction._expectation.remembers_events", lambda study: True)
        assert_allclose(fit.entries(3, discount=0.1).estimate, plain, atol=1e-5)


def test_a_treatment_that_starts_and_stops():
    (chain, off), (_, on), fit = chain_at(0), chain_at(1), erlang()
    changes = {3: {"x": 0}, 1: {"x": 1}}
    at_one, at_three = expm(off)[0], (expm(off) @ expm(2 * on))[0]
    found = fit.occupancy([1, 5], {"x": 0}, changes=changes).estimate[0]
    assert_allclose(
        found, [np.bincount(chain.state, p) for p in (at_one, at_three @ expm(2 * off))], atol=1e-6
    )
    pieces = [(np.eye(len(on))[0], off, 1), (at_one, on, 2), (at_three, off, np.inf)]
    life = sum(p[:-1] @ occupied(rates, length, 0) for p, rates, length in pieces).sum()
    assert fit.time_until(2, np.inf, {"x": 0}, changes=changes).estimate.item() == pytest.approx(
        life, rel=2e-5
    )
    assert_allclose(
        fit.hazard([0.5, 2, 4], {"x": 0}, changes=changes).estimate[0, :, 2], [0.3, 0.6, 0.3]
    )


def test_a_mix_of_first_states():
    (chain, rates), mix = chain_at(0), {0: 0.25, 1: 0.75}
    first = np.where(chain.fresh, np.take([0.25, 0.75, 0], chain.state), 0)
    found = erlang().occupancy(2, {"x": 0}, state=mix).estimate[0, 0]
    assert_allclose(found, np.bincount(chain.state, first @ expm(2 * rates)), atol=1e-6)


ROWS = illness_death(150, 1)
ROWS = ROWS.assign(arm=np.where(ROWS["subject"] % 2, "new", "old"), w=1 + ROWS["subject"] % 3)
FIRST, ARMS = ROWS.groupby("subject").first(), {"arm": ["old", "new"]}


@pytest.fixture(scope="module")
def fit():
    panel = ms.Panel(ROWS, exact=[2], weights="w")
    return ms.Model(dict.fromkeys(EDGES, ms.Exponential("x + arm")), panel).fit_ml(starts=1)


def restricted_means(coefficients, arm):
    """By subject: the time alive up to 5."""
    design = np.c_[np.ones(150), FIRST["x"], np.full(150, arm == "old")]
    a, b, c = np.exp(np.reshape(coefficients, (3, 3)) @ design.T)
    well, ill = (-np.expm1(-5 * rate) / rate for rate in (a + b, c))
    return well + a * (well - ill) / (c - a - b)


def test_a_standardised_contrast_at_the_estimates_and_in_each_draw(fit):
    contrast = fit.time_in_state(5, standardize=ARMS, draws=40).sum(ALIVE).contrast("new", "old")
    draws = fit._fitted.draws[contrast.draws["chain"]][:, contrast.draws["draw"]].reshape(40, -1)
    expected = [
        np.average(restricted_means(own, "new") - restricted_means(own, "old"), weights=FIRST["w"])
        for own in (fit.estimates, *draws)
    ]
    assert contrast.estimate.item() == pytest.approx(expected[0], abs=1e-9)
    assert_allclose(contrast.draws.to_numpy().ravel(), expected[1:], atol=1e-4)
    assert contrast.summary(above=0.1)["probability_above"].item() == np.mean(
        np.array(expected[1:]) > 0.1
    )


@pytest.mark.parametrize(
    "name", ["occupancy", "first_passage", "hazard", "cumulative_hazard", "entries"]
)
def test_standardising_is_the_mean_of_the_subjects_profiles(fit, name):
    found = getattr(fit, name)([2], standardize=ARMS).estimate.sel(profile="new")
    each = getattr(fit, name)([2], FIRST[["x"]].assign(arm="new")).estimate
    assert_allclose(found, np.average(each, axis=0, weights=FIRST["w"]), atol=1e-7)


def test_a_standardised_median_is_that_of_the_mixture(fit):
    median = fit.sojourn(standardize=ARMS, quantiles=[0.5]).estimate.sel(state=1, statistic="50%")
    for arm in ARMS["arm"]:
        rates = np.exp(
            np.c_[np.ones(150), FIRST["x"], np.full(150, arm == "old")] @ fit.estimates.iloc[6:]
        )
        staying = np.exp(-rates * median.sel(profile=arm).item())
        assert np.average(staying, weights=FIRST["w"]) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
def test_the_bootstrap_has_the_standard_error_of_a_mean(fit):
    given = ms.Model(dict.fromkeys(EDGES, ms.Exponential("x + arm")), ms.Panel(ROWS, exact=[2])).at(
        fit.estimates
    )
    table = given.time_until(2, 5, standardize={"arm": ["new"]}, bootstrap=True).summary()
    expected = restricted_means(fit.estimates, "new").std() / np.sqrt(151)
    assert table["sd"].item() == pytest.approx(expected, rel=0.08)


def test_uncertain_values_are_shared_by_the_profiles(fit):
    profiles, cost = {"x": [0, 0], "arm": ["old", "new"]}, pm.Gamma.dist(16, 0.04)
    value = fit.expected_value(5, profiles, per_time={1: cost})
    units = (value / fit.time_in_state(5, profiles).sum([1])).draws
    assert_allclose(units[..., 0], units[..., 1])
    assert_allclose([units.mean(), units.std()], [400, 100], rtol=0.06)
    assert_allclose(value.estimate, 400 * fit.time_in_state(5, profiles).estimate[:, 1], rtol=2e-3)
    with pytest.raises(ms.ModelError, match="no place for bootstrap=, uncertain values"):
        value.summary(method="delta")


def test_one_prior_is_one_unknown_in_every_call_and_two_are_independent():
    chain = {(0, 1): ms.Exponential(0.2), (1, 2): ms.Exponential(0.2)}  # five years in each
    known = ms.Model(chain, TINY).at({})

    def value(per_time):
        return known.expected_value(np.inf, per_time=per_time)

    one, other = pm.Normal.dist(100, 10), pm.Normal.dist(100, 10)
    stated, loss = ms.between(80, 120), pm.Beta.dist(2, 8)
    for prediction, mean, sd in (
        (value({0: one, 1: one}), 1000, 100),
        (value({0: one}) + value({1: one}), 1000, 100),
        (value({0: one, 1: one}) - value({1: 0.5 * one}), 750, 75),
        (value({1: one}) - value({1: other}), 0, 50 * np.sqrt(2)),
        (value({0: stated}) + value({1: stated}), 1000, 200 / 1.96),
        (value({0: 1 - loss}) + value({1: loss}), 5, 0),
    ):
        row = prediction.summary().iloc[0]
        assert row["estimate"] == pytest.approx(mean, rel=1e-3, abs=1e-6)
        assert row["sd"] == pytest.approx(sd, rel=0.07, abs=1e-6)
    assert_allclose(value({1: pm.LogNormal.dist(7, 2)}).estimate, 5 * np.exp(9), rtol=1e-6)
    with pytest.raises(ms.ModelError, match="no finite mean"):
        value({1: pm.Cauchy.dist(5, 1)})
    with pytest.raises(ms.ModelError, match="fixed parameters"):
        value({1: pm.Normal.dist(one, 1)})
    with pytest.warns(ms.FitWarning, match="known only to"):
        value({1: pm.HalfCauchy.dist(1)})


def test_a_start_after_two_events_says_when_it_takes_them_to_have_happened():
    hazards = dict.fromkeys(["a", "b", "death"], ms.Exponential(0.1))
    events = ms.Events(hazards, terminal=["death"], effects={"death": "a_time"})
    rows = ms.Panel(frame_of([(0, "none"), (1, "a"), (2, "a+b")]))
    known = ms.Model(events, rows).at([0.1])
    with pytest.warns(ms.FitWarning, match="takes 'a' to have happened when"):
        years = known.time_until("death", np.inf, start=5, state="a+b", duration=3)
    assert_allclose(years.estimate, 1 / (0.1 * np.exp(0.1 * 2)), rtol=1e-5)
    known.survival([7], start=5, state="a")


def test_predictions_combine_draw_by_draw(fit):
    profile = {"x": 1, "arm": "new"}
    states, alive = (call([1, 3], profile, draws=20) for call in (fit.occupancy, fit.survival))
    assert_allclose((1 - states.sel(state=2)).draws[..., 0], alive.draws, atol=1e-9)
    share = states / alive
    assert_allclose(share.sum(ALIVE).draws, 1)
    assert share.sum({"alive": ALIVE, "ill": [1]}).estimate["state"].to_numpy().tolist() == [
        "alive",
        "ill",
    ]
    gap = states.sel(state=0) - states.sel(state=1)
    assert_allclose(gap.draws, states.draws[..., 0] - states.draws[..., 1])
    assert_allclose(
        (np.float64(2) * alive).summary(method="delta")["sd"],
        2 * alive.summary(method="delta")["sd"],
    )
    with pytest.raises(ms.ModelError, match="same draws="):
        states - fit.occupancy([1, 3], profile)
    with pytest.raises(ms.ModelError, match="differ in time"):
        states - fit.occupancy([1, 4], profile, draws=20)
    with pytest.raises(ms.ModelError, match="do not add up"):
        fit.first_passage(1, profile).sum(ALIVE)


def test_life_expectancy_by_age():
    panel = ms.Panel(frame_of([(60, 0), (70, 1)]), exact=[1], origin=60)
    fit = ms.Model({(0, 1): ms.Gompertz(rate=1e-4, slope=0.09, clock="forward")}, panel).at([])
    ages, lags = np.array([60, 75, 90]), np.linspace(0, 80, 16_001)[:, None]
    staying = np.exp(-1e-4 / 0.09 * np.exp(0.09 * ages) * np.expm1(0.09 * lags))
    found = fit.time_until(1, np.inf, {}, start=ages).estimate
    assert_allclose(found.sel(profile=ages), np.trapezoid(staying, lags, axis=0), rtol=1e-5)


def test_an_answer_that_lies_beyond_the_follow_up_warns():
    rows = frame_of(*([(0, 0), (1, int(k < 20))] for k in range(100)))
    fit = ms.Model({(0, 1): ms.Exponential()}, ms.Panel(rows)).fit_ml()
    fit.time_in_state(2.1)
    with pytest.warns(ms.FitWarning, match="80% of the expected time lies beyond the follow-up"):
        fit.time_in_state(np.inf)


def test_bad_options_are_named(fit):
    with pytest.raises(ms.ModelError, match=r"'arm'.*standardize="):
        fit.survival(1, {"x": 0})
    with pytest.raises(ms.ModelError, match="leave profiles= out"):
        fit.survival(1, pd.DataFrame({"x": [0]}), standardize=ARMS)
    with pytest.raises(ms.ModelError, match="'ram' in changes"):
        fit.survival(1, changes={1: {"ram": "new"}})
    with pytest.raises((ms.ModelError, ms.DataError), match="newer"):
        fit.survival(1, standardize={"arm": ["newer"]})
