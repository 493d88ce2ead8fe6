"""Integrals over time keep their relative accuracy, however long the horizon is beside a stay."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import pymc_ms as ms

from given import at
from phases import PhaseChain
from support import REVERSIBLE_EDGES, cav_panel, frame_of


def close(found, wanted, rtol=1e-5):
    np.testing.assert_allclose(np.squeeze(found), wanted, rtol=rtol)


def integral(function, end, middle):
    """By SciPy, in the log of time."""
    edges = np.log(np.unique(np.minimum(middle * 10.0 ** np.arange(-40, 41), end)))
    pieces = zip(edges, edges[1:], strict=False)
    return sum(quad(lambda u: function(np.exp(u)) * np.exp(u), *p, epsabs=0)[0] for p in pieces)


def chain_times(laws, first, horizon, discount=0.0, spent=0.0):
    """By living state, in order of first mention."""
    chain = PhaseChain(laws)
    living = np.isin(chain.state, [source for source, _ in laws])
    vector = (1.0 * (chain.fresh & (chain.state == first))) @ expm(chain.within * spent)
    rates = (chain.within + chain.between)[np.ix_(living, living)] - discount * np.eye(living.sum())
    vector = vector[living] / vector.sum()
    if horizon == np.inf:
        times = vector @ np.linalg.inv(-rates)
    else:
        block = np.block([[0 * vector[:1], vector], [0 * vector[:, None], rates]])
        times = expm(block * horizon)[0, 1:]
    return [times[chain.state[living] == s].sum() for s in dict.fromkeys(chain.state[living])]


def erlang(laws):
    return at({e: ms.Gamma(k, r) if k > 1 else ms.Exponential(r) for e, (k, r) in laws.items()})


def test_a_day_in_intensive_care_within_decades():
    rates = {("icu", "ward"): 0.9, ("icu", "dead"): 0.05, ("ward", "dead"): 1e-4}
    fit = at({edge: ms.Exponential(rate) for edge, rate in rates.items()})
    close(fit.time_in_state(30 * 365).estimate.sel(state="icu"), 1 / 0.95, 1e-9)
    close(fit.time_until(["ward", "dead"], 1e6).estimate, 1 / 0.95, 1e-9)
    close(fit.time_in_state(np.inf).estimate, [1 / 0.95, 0.9 / 0.95 / 1e-4, np.inf], 1e-7)
    close(fit.time_until("ward", np.inf).estimate, np.inf)


def test_msms_years_in_each_state_ever():
    panel = cav_panel(ms.datasets.cav())
    fit = ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential()), panel).fit_ml()
    years = fit.time_in_state(np.inf).estimate.sel(state=["well", "mild", "severe", "dead"])
    close(years, [8.816371, 2.229900, 1.747843, np.inf], 1e-4)


CHAINS = {
    "short, long, short": {(0, 1): (2, 2e3), (1, 2): (3, 0.01), (2, 3): (2, 5e2), (0, 3): (1, 90)},
    "fast cycle": {(0, 1): (2, 40.0), (1, 0): (3, 900.0), (0, 2): (1, 1e-3), (1, 2): (2, 3.0)},
    "Markov cycle": {(0, 1): (1, 400.0), (1, 0): (1, 900.0), (1, 2): (1, 0.01), (2, 3): (1, 2.0)},
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("discount", [0, 0.035])
def test_stays_from_a_millionth_to_a_thousand_times_the_horizon(name, discount):
    laws, horizons = CHAINS[name], [1e-3, 0.1, 30, 1e3, 1e5, np.inf]
    wanted = [chain_times(laws, 0, horizon, discount) for horizon in horizons]
    found = erlang(laws).time_in_state(horizons, discount=discount).estimate[0]
    close(found[:, : len(wanted[0])], wanted)


@pytest.mark.parametrize("horizon", [2.0, np.inf])
def test_the_time_already_spent(horizon):
    laws = {(0, 1): (2, 1.1), (1, 0): (3, 2.4), (1, 2): (2, 0.9)}
    wanted, fit = chain_times(laws, 1, horizon, spent=1.5), erlang(laws)
    close(fit.time_in_state(horizon, state=1, duration=1.5).estimate[0, :2], wanted)
    close(fit.time_until(2, horizon, state=1, duration=1.5).estimate, sum(wanted))


def test_occupancy_in_a_cycle_that_is_too_fast_for_the_likelihood():
    laws = CHAINS["fast cycle"]
    chain = PhaseChain(laws)
    vector = 1.0 * (chain.fresh & (chain.state == 0)) @ expm((chain.within + chain.between) * 30)
    wanted = [vector[chain.state == state].sum() for state in range(3)]
    np.testing.assert_allclose(erlang(laws).occupancy(30).estimate[0, 0], wanted, atol=1e-6)


@given(st.sampled_from([0.09, 0.3, 1.0, 2.5, 12.0]), st.integers(-6, 3), st.sampled_from([0.5, 6]))
def test_two_weibull_stays_in_a_row(shape, power, later):
    first, second = stats.weibull_min(shape, scale=10.0**power), stats.weibull_min(later, scale=0.2)
    fit = at({(0, 1): ms.Weibull(shape, 10.0**power), (1, 2): ms.Weibull(later, 0.2)})

    def restricted(law, k, end):
        return law.mean() * special.gammainc(1 / k, -law.logsf(end))

    def after(u):  # by the probability of the first stay
        return restricted(second, later, max(1 - first.ppf(u * first.cdf(1)), 0))

    wanted = [restricted(first, shape, 1), first.cdf(1) * quad(after, 0, 1, epsrel=1e-8)[0]]
    close(fit.time_in_state(1).estimate[0, :2], wanted)
    close(fit.sojourn(1).estimate[0, 0, 0], wanted[0])
    close(fit.next_state(horizon=1).estimate[0, 0, 1], first.cdf(1))
    close(fit.time_in_state(np.inf).estimate[0, :2], [first.mean(), second.mean()])


@pytest.mark.parametrize("shape", [0.3, 4.0])
def test_a_forward_clock_with_and_without_a_horizon(shape):
    families = {
        (0, 1): ms.Weibull(shape, 5.0, clock="forward"),
        (1, 0): ms.Exponential(0.7),
        (1, 2): ms.Gompertz(0.01, 0.1, clock="forward"),
    }

    def slopes(u, y):  # in the log of time
        t = np.exp(u)
        onset, death = shape * (t / 5) ** shape, 0.01 * t * np.exp(0.1 * t)
        back = 0.7 * t * y[1] - onset * y[0]
        return [back, -back - death * y[1], t * y[0], t * y[1]]

    span, options = (-80, np.log(300)), {"rtol": 1e-9, "atol": 1e-14}
    wanted = solve_ivp(slopes, span, [1, 0, 0, 0], "LSODA", np.log([10, 300]), **options)
    tail = integral(lambda t: np.exp(60**shape - (60 + t / 5) ** shape), 1e7, 1) if shape < 1 else 0
    found = at(families).time_in_state([10, 1e7, np.inf]).estimate[0, :, :2]
    whole = wanted.y[2:, 1] + [wanted.y[0, 1] * tail, 0]
    close(found, [wanted.y[2:, 0], whole, whole])


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_endless_stays_and_heavy_tails(clock):
    def ever(family, **options):
        fit = at({(0, 1): family, (1, 2): ms.Exponential(2.0)})
        return fit.time_in_state(np.inf, **options).estimate[0]

    cured = ms.Gompertz(0.2, -0.4, clock=clock)
    close(ever(cured), [np.inf, -np.expm1(-0.5) / 2, np.inf])
    assert ever(cured, discount=0.1).sum() == pytest.approx(10)
    close(ever(ms.LogLogistic(1.5, 2.0, clock=clock))[0], stats.fisk(1.5, scale=2).mean())
    close(ever(ms.LogLogistic(0.9, 2.0, clock=clock))[:2], [np.inf, 0.5])


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_a_cycle_that_is_never_left(clock):
    fit = at(
        {
            (0, 1): ms.Exponential(4.0),
            (1, 2): ms.Weibull(1.5, 1.0, clock=clock),
            (2, 1): ms.Exponential(1.0),
        }
    )
    close(fit.time_in_state(np.inf).estimate, [0.25, np.inf, np.inf])


def test_an_event_whose_time_is_remembered():
    events = ms.Events(
        {"a": ms.Exponential(300.0), "b": ms.Exponential(0.5), "end": ms.Exponential(0.1)},
        ["end"],
        effects={"end": "a_time"},
    )
    fit = ms.Model(events, ms.Panel(frame_of([(0, "none"), (3, "a")]))).at([20.0])
    waits = stats.expon(scale=1 / 300.1)
    wanted = waits.mean() + 300 / 300.1 * waits.expect(lambda t: 10 * np.exp(-20 * t), ub=0.2)
    close(fit.time_until("end", [1e4, np.inf]).estimate, [wanted] * 2)
    close(fit.time_in_state(np.inf).estimate.sel(state=["none", "end"]), [1 / 300.6, np.inf])


def test_every_draw_is_accurate():
    """The prior's stays span many orders of magnitude."""
    priors = {"*scale*": ms.between(1e-5, 1e3), "*shape*": ms.between(0.3, 4)}
    panel = ms.Panel(frame_of([(0, 0), (3, 1)]))
    fit = ms.Model({(0, 1): ms.Weibull()}, panel, priors=priors).sample_prior(200, seed=1)
    shape, scale = (
        np.exp(np.ravel(fit.idata["prior"][f"0->1.log_{n}"])) for n in ("shape", "scale")
    )
    wanted = scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, scale**-shape)
    close(fit.time_until(1, 1.0).draws, wanted)
    close(fit.sojourn(1.0).draws[..., 0], wanted)


def test_a_stay_under_frozen_hazards():
    fit = at({(0, 1): ms.Gompertz(0.1, np.log(2), clock="forward")}, piecewise=[0, 2])
    mean = -10 * np.expm1(-0.2) + np.exp(-0.2) / 0.4
    close(fit.time_in_state(np.inf).estimate[0, 0], mean)
    close(fit.sojourn().estimate[0, 0, :2], [mean, 2 + (np.log(4 / 3) - 0.2) / 0.4])
    close(fit.hazard([1, 5]).estimate, [0.1, 0.4])
    close(fit.cumulative_hazard(5).estimate, 0.2 + 1.2)


def test_a_forward_hazard_that_reads_the_entry():
    fit = at(
        {(0, 1): ms.Gompertz(0.1, 0.2, ph="entry_time + duration", clock="forward")}, [0.3, -1]
    )
    close(fit.hazard(5, start=2).estimate, 0.1 * np.exp(1 + 0.6 - 3))
    close(fit.cumulative_hazard(5, start=2).estimate, 0.1 * np.exp(1) * -np.expm1(-2.4) / 0.8)


def test_what_cannot_be_asked():
    fit = at({(0, 1): ms.Exponential(1.0)})
    for horizon in (50, 20):
        with pytest.raises(ms.ModelError, match="starts at 50.*not a length.*since_start=True"):
            fit.time_in_state(horizon, start=50)
    with pytest.raises(ms.ModelError, match="must be positive"):
        fit.time_until(1, 0, since_start=True)
    with pytest.raises(ms.ModelError, match="Name it with state="):
        fit.time_in_state(5, duration=1)
    with pytest.raises(ms.ModelError, match="finite numbers"):
        fit.occupancy(np.inf)


def test_identical_profiles_are_computed_once(monkeypatch):
    from pymc_ms.kernels.renewal._solver import Renewal

    frame = frame_of([(0, 0, 0), (3, 1, 0)], [(0, 0, 1), (2, 1, 1)], columns=("time", "state", "x"))
    fit = ms.Model({(0, 1): ms.Weibull(1.0, "x")}, ms.Panel(frame)).at([0, np.log(3)])
    profiles = pd.DataFrame({"x": [1, 0, 0, 1] * 50, "unused": range(200)}, range(400, 200, -1))
    sizes, stay = [], Renewal.stay
    monkeypatch.setattr(Renewal, "stay", lambda *a: sizes.append(len(a[3])) or stay(*a))
    found = fit.time_until(1, np.inf, profiles).estimate
    close(found.sel(profile=profiles.index), 1 + 2 * profiles["x"])
    assert sizes == [2]
