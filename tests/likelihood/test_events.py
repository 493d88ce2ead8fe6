"""Commenges and Gégout-Petit's likelihoods, against direct quadrature of the joint density."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import roots_legendre

import pymc_ms as ms

from support import assert_gradient, frame_of

pytestmark = pytest.mark.usefixtures("either_kernel")

NEVER = np.inf
LAWS = {"dementia": (1.8, 9.0), "institution": (1.3, 12.0), "stroke": (2, 14), "death": (2.2, 11.0)}
#: The effects η of having had an event, and γ of its time.
ETA = {
    "dementia": {"institution": 0.4, "stroke": 0.5},
    "institution": {"dementia": 0.9},
    "stroke": {},
    "death": {"dementia": 0.7, "institution": 0.5, "stroke": 0.2},
}
GAMMA = {
    "dementia": {"institution": -0.1},
    "institution": {"dementia": 0.08},
    "stroke": {},
    "death": {"dementia": -0.12, "institution": 0.15, "stroke": 0.1},
}
BOTH, BETA = -0.3, 0.25


def density(times, end, z, timed):
    """Of the events at these ``times``, and of none of the others by ``end``."""
    log_density, start, past = 0.0, 0.0, {}
    happened = sorted((item for item in times.items() if item[1] <= end), key=lambda item: item[1])
    for event, stop in [*happened, (None, end)]:
        for name in times.keys() - past.keys():
            effects = [ETA[name].get(e, 0) + timed * GAMMA[name].get(e, 0) * past[e] for e in past]
            both = name == "death" and {"dementia", "institution"} <= past.keys()
            (shape, scale), log_ratio = LAWS[name], sum(effects) + BOTH * both + BETA * z
            log_density -= np.exp(log_ratio) * ((stop / scale) ** shape - (start / scale) ** shape)
            if name == event:
                log_density += log_ratio + np.log(shape / stop * (stop / scale) ** shape)
        if event == "death":
            break
        past[event], start = stop, stop
    return np.exp(log_density)


def likelihood(bounds, z, timed, size=14, times=None):
    """Integrate each unseen time over its bounds; a censored event may also not have happened."""
    times, name = times or {}, next((e for e in reversed(bounds) if e not in (times or {})), None)
    end = min(
        times.get("death", NEVER), max(t for pair in bounds.values() for t in pair if t < NEVER)
    )
    if name is None:
        return density(times, end, z, timed)
    left, right = bounds[name]
    if left == right:
        return likelihood(bounds, z, timed, size, {**times, name: left}) if left <= end else 0.0
    total = likelihood(bounds, z, timed, size, {**times, name: NEVER}) if right == NEVER else 0.0
    kinks = {*times.values(), *(t for pair in bounds.values() for t in pair), end}
    cuts = sorted(t for t in kinks if left <= t <= min(right, end))
    for low, high in zip(cuts, cuts[1:], strict=False):
        for x, weight in zip(*roots_legendre(size), strict=True):
            power = 1 if low else 4  # the hazards are not smooth at 0
            time = low + (high - low) * ((1 + x) / 2) ** power
            weight *= (high - low) * power * ((1 + x) / 2) ** (power - 1) / 2
            total += weight * likelihood(bounds, z, timed, size, {**times, name: time})
    return total


def model_of(cases, timed, tol=1e-7, **options):
    names = list(cases[0])
    frame = pd.DataFrame(
        {f"{e} {side}": [case[e][side] for case in cases] for e in names for side in (0, 1)}
    )
    frame["z"] = np.cos(frame.index)
    schemes = {name: {"left": f"{name} 0", "right": f"{name} 1"} for name in names}
    effects, true = {}, {}
    for name in names:
        terms = {e: value for e, value in ETA[name].items() if e in names}
        terms |= {f"{e}_time": value for e, value in GAMMA[name].items() if e in names and timed}
        terms |= (
            {"dementia:institution": BOTH} if name == "death" and "institution" in names else {}
        )
        effects[name], true[name] = " + ".join(terms), {"z": BETA, **terms}
    families = {name: ms.Weibull(*LAWS[name], ph="z", clock="forward") for name in names}
    events = ms.Events(families, ["death"], effects=effects)
    panel = ms.Panel.from_events(frame, schemes, terminal=["death"], **options)
    model, values = ms.Model(events, panel, tol=tol), []
    for coefficient in model.coefficients:
        edge, term = coefficient[:-1].split(".log_hr[")
        before, after = (set(state.split("+")) for state in edge.split("->"))
        values.append(true[(after - before).pop()][term])
    assert len(values) == sum(map(len, true.values()))
    return model, values


def check(cases, timed, **options):
    model, values = model_of(cases, timed, **options)
    expected = [np.log(likelihood(case, np.cos(i), timed)) for i, case in enumerate(cases)]
    np.testing.assert_allclose(model.loglik(values, True), expected, rtol=0, atol=2e-7)
    assert_gradient(*model_of(cases, timed, 1e-3, **options))


DIED, ALIVE = (7.0, 7.0), (7.0, NEVER)
TWO = {
    "equation 2": [(4.0, NEVER)],
    "equation 3": [(2.0, 4.0), (0.0, 3.0)],
    "hybrid scheme": [(1.5, 1.5), (2.0, 4.0), (4.0, NEVER)],
}
THREE = {
    "equation 15": [((2, 4), (3, 3)), ((2, 4), (1, 1)), ((2, 4), (5, 5)), ((2, 4), ALIVE)],
    "equation 16": [((4, NEVER), (3, 3)), ((4, NEVER), (5, 5)), ((4, NEVER), ALIVE)],
    "equation 17": [((2, 4), (4, NEVER)), ((0, 4), (5, NEVER))],
    "equation 18": [((4, NEVER), (4, NEVER)), ((0, NEVER), (0, NEVER))],
    "overlapping visits": [((1, 4), (2, 6)), ((1, 1), (2, 2))],
}


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", TWO)
def test_illness_and_death(name, timed):
    check([{"dementia": d, "death": end} for d in TWO[name] for end in (DIED, ALIVE)], timed)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", THREE)
def test_dementia_institution_and_death(name, timed):
    cases = [
        {"dementia": dementia, "institution": institution, "death": end}
        for dementia, institution in THREE[name]
        for end in (DIED, ALIVE)
    ]
    check(cases, timed)


@pytest.mark.parametrize("timed", [False, True])
def test_a_death_between_visits_after_an_event_that_is_known_to_have_happened(timed):
    cases = [{"dementia": (1, 5), "death": (3, 8)}, {"dementia": (2, NEVER), "death": (3, 8)}]
    check(cases, timed)


def test_two_unseen_times_carried_past_a_third_event():
    unseen = {"dementia": (1, 4), "institution": (2, NEVER)}
    check([{**unseen, "stroke": (5, 5), "death": end} for end in (DIED, ALIVE)], timed=True)


@pytest.mark.parametrize("timed", [False, True])
def test_delayed_entry_is_conditional_on_what_was_known(timed):
    cases = [
        {"dementia": (4, 6), "institution": (4, NEVER), "death": DIED},
        {"dementia": (0, 3), "institution": (0, NEVER), "death": DIED},
        {"dementia": (1, 5), "institution": (2, 2), "death": ALIVE},
    ]
    known = [((3, NEVER), (3, NEVER)), ((0, 3), (0, NEVER)), ((1, NEVER), (2, 2))]
    model, values = model_of(cases, timed, entry=3)
    for i, (case, actual) in enumerate(zip(cases, model.loglik(values, True), strict=True)):
        at_entry = dict(zip(case, [*known[i], (3, NEVER)], strict=True))
        joint, condition = (likelihood(bounds, np.cos(i), timed) for bounds in (case, at_entry))
        assert actual == pytest.approx(np.log(joint / condition), abs=2e-7)
    assert_gradient(*model_of(cases, timed, 1e-3, entry=3))


def test_pins_under_singular_reset_clocks_and_changing_covariates():
    """With its γ at 0, a model must not notice that it is split by the times of events."""
    families = {"a": ms.Weibull(0.2, 9), "b": ms.Gamma(0.5, 0.1), "d": ms.Weibull(0.3, 20, ph="x")}
    histories = [
        [(0, "none", 0), (1, "alive", 1), (2, "a+b", -1), (3, "d", 0)],
        [(0, "none", 1), (1, "b", 0), (2.5, "d", 0)],
        [(0, "one", 1), (1, "a+b", 0), (2.5, "d", 0)],
    ]
    frame = frame_of(*histories, columns=("time", "state", "x"))
    sets = {"alive": ["none", "a", "b", "a+b"], "one": ["a", "b"]}
    panel = ms.Panel(frame, exact=["d"], state_sets=sets, origin=0)
    results = []
    for effects, fix in [({}, {}), ({"d": "a_time + b_time"}, {"*_time]": 0})]:
        with pytest.warns(ms.DataWarning, match="equally likely"):
            model = ms.Model(ms.Events(families, ["d"], effects=effects), panel, fix=fix, tol=1e-6)
        results.append(model.loglik([0.4], pointwise=True))
    np.testing.assert_allclose(*results, rtol=0, atol=2e-6)


def test_too_many_unseen_times_are_refused():
    frame = pd.DataFrame({"l": [0, 0], "r": [np.nan, 2], "t": [2, 3]}, index=["p", "q"])
    schemes = dict.fromkeys("abcd", {"left": "l", "right": "r"}) | {"end": {"time": "t"}}
    panel = ms.Panel.from_events(frame, schemes, terminal=["end"])
    effects = {"end": "a_time + b_time + c_time + d_time"}
    events = ms.Events(dict.fromkeys(schemes, ms.Exponential()), ["end"], effects=effects)
    with pytest.raises(ms.ModelError, match="subject 'p' .* more than 2 events"):
        ms.Model(events, panel)
