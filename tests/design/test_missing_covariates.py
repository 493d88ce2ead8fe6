"""A missing covariate matters only where it can be read, and dropping it loses nothing else."""

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms
from pymc_ms.likelihood._objective import LocalObjective

from weibull_paths import ILLNESS_DEATH, illness_death

EDGES = [("well", "ill"), ("ill", "well"), ("ill", "dead")]


def watched(seed, size=40, share=0.3):
    """Stays on a cycle, each in up to three pieces. Some pieces have no x."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(size):
        state, time = "well", 0.0
        while state != "dead" and time < 6:
            entry, pieces = time, rng.integers(1, 4)
            after = "ill" if state == "well" else rng.choice(["well", "well", "dead"])
            for piece in range(pieces):
                stop = time + rng.exponential(0.6)
                to = after if piece == pieces - 1 else None
                x = np.nan if rng.random() < share else rng.normal()
                rows.append((subject, time, stop, state, to, x, entry))
                time = stop
            state = after
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "x", "entry"])


def weibull_loglik(stays, values):
    """Each piece's own terms, given its clock. By edge: log shape, log scale and effect."""
    total = 0.0
    for (source, target), (log_shape, log_scale, effect) in zip(EDGES, values, strict=True):
        own = stays[stays["from"] == source]
        shape, ratio = np.exp(log_shape), np.exp(effect * own["x"].fillna(0))
        a, b = ((own[end] - own["entry"]) / np.exp(log_scale) for end in ("start", "stop"))
        hazard = ratio * shape * b ** (shape - 1) / np.exp(log_scale)
        total += np.log(hazard[own["to"] == target]).sum() - (ratio * (b**shape - a**shape)).sum()
    return total


def dropping(transitions, panel, **options):
    with pytest.warns(ms.DataWarning, match="Dropped") as caught:
        model = ms.Model(transitions, panel, missing="drop", **options)
    assert len(caught) == 1
    return model


def assert_gradient(model, values):
    objective = model._objective
    rule, steps = objective.choose_rule(values).quadrature, 1e-5 * np.eye(len(values))
    ups, downs = (
        np.array([objective.value_and_gradient(values + sign * step, rule)[0] for step in steps])
        for sign in (1, -1)
    )
    gradient = objective.value_and_gradient(values, rule)[1]
    np.testing.assert_allclose(gradient, (ups - downs) / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("reader", ["well", "ill"])
def test_rates_are_events_over_exposure_in_the_stays_that_are_left(reader):
    stays = watched(1)
    transitions = {e: ms.Exponential("x" if e[0] == reader else "1") for e in EDGES}
    fix = {f"{a}->{b}.log_rate[x]": 0 for a, b in EDGES if a == reader}
    model = dropping(transitions, ms.Panel.from_intervals(stays, "id"), fix=fix)
    left = stays[stays["x"].notna() | (stays["from"] != reader)]
    exposure = (left["stop"] - left["start"]).groupby(left["from"]).sum()
    events = np.array([((left["from"] == a) & (left["to"] == b)).sum() for a, b in EDGES])
    rates = events / exposure[[a for a, _ in EDGES]].to_numpy()
    for factor in (1, 2):
        expected = events @ (np.log(factor * rates) - factor)
        assert model.loglik(np.log(factor * rates)) == pytest.approx(expected, rel=1e-10)
    np.testing.assert_array_equal(model._study.exposure.events, events)


@pytest.mark.parametrize("seed", range(4))
def test_a_reset_clock_runs_on_through_what_is_dropped(seed, tmp_path):
    stays, reader = watched(seed), ["well", "ill"][seed % 2]
    table = np.random.default_rng(seed).normal(0, 0.3, (3, 3))
    reads = np.array([[True, True, source == reader] for source, _ in EDGES])
    transitions = {e: ms.Weibull(ph="x" if e[0] == reader else None) for e in EDGES}
    model = dropping(transitions, ms.Panel.from_intervals(stays, "id"))
    left = stays[stays["x"].notna() | (stays["from"] != reader)]
    expected, values = weibull_loglik(left, table * reads), table[reads]
    assert model.loglik(values) == pytest.approx(expected, abs=1e-7)
    assert_gradient(model, values)
    model.at(values).save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")._fitted.study
    parts = [loaded.part(some) for some in np.array_split(np.arange(40), 3)]
    total = sum(
        p.pointwise(values, p.choose_rule(values).quadrature).sum()
        for p in map(LocalObjective, parts)
    )
    assert total == pytest.approx(expected, abs=1e-7)


def test_a_value_that_no_hazard_reads_changes_nothing():
    stays = watched(2, share=0).assign(x=lambda f: (f["x"] > 0) + 50.0)
    is_ill = stays["from"] == "ill"
    transitions = dict.fromkeys(EDGES, ms.Exponential()) | {EDGES[2]: ms.Exponential("center(x)")}
    blank = ms.Panel.from_intervals(stays.assign(x=stays["x"].where(is_ill)), "id")
    values = np.array([-0.1, -0.4, -1, 0.7])
    mean = stays["x"][is_ill & stays["x"].ne(stays["x"].where(is_ill).shift())].mean()
    table = [[0, 0.1, 0], [0, 0.4, 0], [0, 1, 0.7]]
    for missing in ("raise", "drop", "keep"):
        model = ms.Model(transitions, blank, missing=missing)
        expected = weibull_loglik(stays.assign(x=stays["x"] - mean), table)
        assert model.loglik(values) == pytest.approx(expected)
    with pytest.raises(ms.DataError, match="A prediction can read it"):
        model.at(values).predict(ms.Panel(blank.frame[:1], "id"), [1])
    with pytest.raises(ms.DataError, match="simulated path of subject 0.*'x' where it is missing"):
        model._study.require_covariates()
    constant = stays.assign(x=np.where(is_ill, 0.1, np.nan))
    with pytest.raises(ms.ModelError, match="'x' is constant"):
        ms.Model(
            transitions | {EDGES[2]: ms.Exponential("x")}, ms.Panel.from_intervals(constant, "id")
        )


def test_an_effect_of_an_event_needs_its_covariate_only_after_it():
    people = pd.DataFrame(
        {"at": [1, 2, None, 1], "end": [3, 4, 5, 2], "size": [1, 2, None, 4], "z": [0, 1, 1, 0.5]}
    )
    schemes = {"ill": {"time": "at", "until": "end"}, "death": {"time": "end"}}
    families = dict.fromkeys(schemes, ms.Exponential())
    events = ms.Events(families, ["death"], effects={"death": "z + ill:size"})
    found, expected = (
        ms.Model(events, ms.Panel.from_events(frame, schemes, terminal=["death"])).loglik(
            [-1, -2, 0.3, 0.2]
        )
        for frame in (people, people.fillna({"size": 99}))
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("family", [ms.Exponential, ms.Weibull])
def test_dropping_does_not_depend_on_where_a_gap_leads(family):
    """x acts after illness alone, but any gap between visits could have led there."""
    frame = illness_death(60, seed=3)
    lacks = frame["subject"] % 3 == 0
    transitions = dict.fromkeys(ILLNESS_DEATH, ms.Exponential()) | {(1, 2): family(ph="x")}
    model = dropping(transitions, ms.Panel(frame.assign(x=frame["x"].mask(lacks)), exact=[2]))
    by_hand = ms.Model(transitions, ms.Panel(frame[~lacks], exact=[2]))
    fits = [own.at(np.full(len(model.coefficients), -0.5)) for own in (model, by_hand)]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-3)
    assert fits[0].bic == pytest.approx(fits[1].bic, abs=2e-3)
    assert "40 subjects" in repr(fits[0])
    fits[0]._fitted.study.require_covariates()


def visits(states, x, **options):
    frame = pd.DataFrame({"subject": 1, "time": range(len(x)), "state": states, "x": x})
    return ms.Panel(frame, exact=[2], **options)


def test_a_visit_that_shows_a_move_keeps_its_state():
    transitions, values = dict.fromkeys(ILLNESS_DEATH, ms.Exponential("0 + x")), [-1, -2, -0.5]
    states = [0, 0, 0, 1, 2]
    expected = ms.Model(transitions, visits(states, [1, 3, 2, 2, 2])).loglik(values)
    panel = visits(states, [1, 3, 2, None, None])
    assert dropping(transitions, panel).loglik(values) == pytest.approx(expected)
    with pytest.warns(ms.DataWarning):
        assert ms.Model(transitions, panel, missing="carry").loglik(values) == expected
    with pytest.raises(ms.DataError, match="missing in 1 row: 3.*'carry'.*Failing that.*'drop'"):
        ms.Model(transitions, panel)


@pytest.mark.parametrize("origin", [None, -1])
def test_dropping_a_first_row_does_not_move_the_clock(origin):
    transitions = {(0, 2): ms.Weibull(1.7, 3.0, ph="x")}
    model = dropping(transitions, visits([0, 0, 2], [None, 1, 1], origin=origin))
    a, b = (np.array([1, 2]) - (origin or 0)) / 3
    expected = np.log(1.7 / 3 * b**0.7) + 0.4 - np.exp(0.4) * (b**1.7 - a**1.7)
    assert model.loglik([0.4]) == pytest.approx(expected)


def test_follow_up_ends_where_the_clock_cannot_be_resumed():
    transitions = {(0, 1): ms.Weibull(1.3, 2.0, ph="x"), (1, 2): ms.Weibull(1.5, 2.0)}
    whole = visits([0, 0, 2], [1, 1, 1]).frame.assign(subject=2)
    frame = pd.concat([visits([0, 1, 1, 2], [None, 0, 0, 0]).frame, whole], ignore_index=True)
    with pytest.warns(ms.DataWarning, match="3 gaps.*In 2 of them nothing.*leaves 1 subject"):
        model = ms.Model(transitions, ms.Panel(frame, exact=[2], missing="drop"))
    expected = ms.Model(transitions, ms.Panel(whole, exact=[2])).loglik([0.2])
    assert model.loglik([0.2]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("family", [ms.Exponential(0.3), ms.Weibull(1.4, 2.0)])
def test_what_came_before_a_dropped_gap_is_kept_whole(family):
    """Visits, a watched gap with no x, and more visits: the product of two separate histories."""
    transitions = {(0, 1): family, (1, 3): ms.Exponential(0.5, ph="x"), (3, 2): family}
    frame = visits([0, 1, 3, 3, 2], [1, None, 1, 1, 1]).frame.assign(kind=[1, 1, 2, 1, 1])
    model = dropping(transitions, ms.Panel(frame, exact=[2], obstype="kind"), tol=1e-8)
    before = ms.Model(transitions, visits([0, 1], [1, 1]), tol=1e-8).loglik([0.3])
    shape, scale = (1.4, 2.0) if isinstance(family, ms.Weibull) else (1, 1 / 0.3)
    after = np.log(shape / scale * (2 / scale) ** (shape - 1)) - (2 / scale) ** shape
    assert model.loglik([0.3]) == pytest.approx(before + after, abs=1e-7)
    assert_gradient(model, np.array([0.3]))


def test_a_subject_without_the_covariate_of_its_first_state_adds_nothing():
    frame = illness_death(30, seed=4)
    options = {"misclassification": {(0, 1): 0.1, (1, 0): 0.1}, "initial": {1: "x"}}
    transitions, lacks = dict.fromkeys(ILLNESS_DEATH, ms.Exponential(0.2)), frame["subject"] < 5
    blank = ms.Panel(frame.assign(x=frame["x"].mask(lacks)), exact=[2])
    by_hand = ms.Model(transitions, ms.Panel(frame[~lacks], exact=[2]), **options)
    found = dropping(transitions, blank, **options).at([-2, 0.5])
    assert found.bic == pytest.approx(by_hand.at([-2, 0.5]).bic)


def test_a_reading_without_its_covariate_still_shows_that_the_subject_lived(tmp_path):
    transitions = {(0, 1): ms.Exponential(0.3), (0, 2): ms.Exponential(0.2)}
    transitions[1, 2] = ms.Exponential(0.2)
    model = dropping(
        transitions, visits([0, 1, 1], [None, None, 0]), misclassification={(0, 1): "0 + x"}
    )
    well, alive = np.exp(-0.5 * 2), np.exp(-0.2 * 2)
    assert model.loglik([1.0]) == pytest.approx(np.log(well / 2 + alive - well))
    model.at([1.0]).save(tmp_path / "fit.nc")
    assert ms.load(tmp_path / "fit.nc").occupancy([2], {"x": [0]}).estimate.max() < 1


@pytest.mark.parametrize("clock", ["t", "duration"])
def test_a_step_in_time_acts_on_what_is_left(clock):
    stays = watched(5)
    transitions = dict.fromkeys(EDGES, ms.Exponential(1.0))
    transitions[EDGES[1]] = ms.Exponential(1.0, ph=f"x:I({clock} >= 1)")
    model = dropping(transitions, ms.Panel.from_intervals(stays, "id"))
    well, ill = stays[stays["from"] == "well"], stays[(stays["from"] == "ill") & stays["x"].notna()]
    step = 1 + ill["entry"] * (clock == "duration")
    late = (ill["stop"] - np.maximum(ill["start"], step)).clip(0)
    expected = (well["start"] - well["stop"]).sum() + 2 * (ill["start"] - ill["stop"]).sum()
    expected += (0.4 * ill["x"] * (late > 0) * (ill["to"] == "well")).sum()
    expected -= (np.expm1(0.4 * ill["x"]) * late).sum()
    assert model.loglik([0.4]) == pytest.approx(expected, abs=1e-3)


def test_a_covariate_can_advance_where_it_is_known():
    stays = watched(6, share=0)
    stays["age"] = 60 + stays["id"] % 7 + stays["start"]
    blank = stays.assign(age=stays["age"].where(stays["from"] == "ill"))
    transitions = dict.fromkeys(EDGES, ms.Exponential(1.0)) | {EDGES[2]: ms.Exponential("age")}
    found, expected = (
        ms.Model(transitions, ms.Panel.from_intervals(own, "id"), advance=True).loglik([-4, 0.05])
        for own in (blank, stays)
    )
    assert found == pytest.approx(expected, abs=1e-3)
