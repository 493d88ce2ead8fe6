"""Inputs that are known to trip up software for these models."""

import io
import signal
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import pymc_ms as ms
from pymc_ms import _progress

from support import frame_of
from weibull_paths import ILLNESS_DEATH, illness_death

FRAME = illness_death(200, seed=1)
SMALL = frame_of([(0, "well"), (1, "ill"), (2, "dead")], [(0, "well"), (3, "well")])
CHAIN = {("well", "ill"): ms.Exponential(), ("ill", "dead"): ms.Exponential()}


def model_of(frame=FRAME, family=None, panel=None, **options):
    transitions = dict.fromkeys(ILLNESS_DEATH, family or ms.Exponential("x"))
    return ms.Model(transitions, ms.Panel(frame, exact=[2], **panel or {}), **options)


def small(frame, **options):
    return ms.Model(CHAIN, ms.Panel(frame, exact=["dead"], **options))


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
@pytest.mark.parametrize("family", [ms.Weibull(ph="x"), ms.Gompertz("x", clock="forward")])
def test_raw_units_of_covariates_and_of_time(family, method):
    def fit(frame):
        return getattr(model_of(frame, family), method)(starts=1)

    plain, raw = fit(FRAME), fit(FRAME.assign(x=2000 + 5 * FRAME["x"], time=FRAME["time"] * 3e7))
    deaths = np.sum(FRAME["state"] == 2)
    assert raw.loglik + deaths * np.log(3e7) == pytest.approx(plain.loglik, abs=2e-3)
    effects = [f.summary().filter(like="[x]", axis=0) for f in (plain, raw)]
    np.testing.assert_allclose(5 * effects[1], effects[0], atol=5e-3)
    np.testing.assert_allclose(
        raw.occupancy([9e7], {"x": 2005}).estimate,
        plain.occupancy([3], {"x": 1}).estimate,
        atol=1e-3,
    )


@pytest.mark.parametrize("events", [10, 1, 0])
def test_a_sparse_transition(events):
    rare = frame_of(*[[(0, 0), (1.5, 3)]] * events, [(0, 0), (1, 0)])
    frame = pd.concat([FRAME, rare.assign(subject=rare["subject"] + 1000)])
    transitions = dict.fromkeys([*ILLNESS_DEATH, (0, 3)], ms.Exponential())
    with pytest.warns(ms.FitWarning, match=rf"0->3 is .*\({events} events?\).*prior") as record:
        fit = ms.Model(transitions, ms.Panel(frame, exact=[2, 3])).fit_ml()
    assert "'0->3.log_rate[Intercept]'" in str(record[0].message)
    upper = fit.summary(natural=True)["upper"]
    assert ((upper < 1) | np.isinf(upper)).all()
    assert fit.occupancy([1, 5]).summary().notna().all(axis=None)


def test_a_level_with_no_events():
    frame = FRAME.assign(
        x=FRAME.groupby("subject")["state"].transform("max").eq(0) & FRAME["x"].gt(0)
    )
    transitions = dict.fromkeys(ILLNESS_DEATH, ms.Exponential()) | {(0, 1): ms.Exponential("x")}
    with pytest.warns(ms.FitWarning, match=r"log_rate\[x\]'.*0 where x is 1.*merged levels"):
        fit = ms.Model(transitions, ms.Panel(frame, exact=[2])).fit_ml()
    assert fit.summary(natural=True).loc["0->1.log_rate[x]", "upper"] == np.inf
    assert np.isfinite(fit.summary().drop("0->1.log_rate[x]")).all(axis=None)
    assert fit.survival([5], {"x": [False, True]}).summary().notna().all(axis=None)


@pytest.mark.parametrize("obstype", ["visit", "entry", "continuous"])
def test_a_forbidden_move(obstype):
    frame = frame_of(*[[(0, "well"), (1, "ill"), (2.5, "well")]] * 3)
    message = r"Subject 0 .*'ill' at time 1 .*'well' at time 2.5 .*So do 2 more"
    with pytest.raises(ms.DataError, match=message):
        small(frame, obstype=obstype)


@pytest.mark.parametrize("gaps", [(0, 1, 1), (0, 2, 1)])
def test_gaps_in_place_of_times(gaps):
    with pytest.raises(ms.DataError, match="holds gaps between visits"):
        small(frame_of(zip(gaps, ["well", "ill", "dead"], strict=True)))


def test_two_rows_at_one_time():
    with pytest.warns(ms.DataWarning, match="Merged 1 row"):
        assert small(pd.concat([SMALL, SMALL[1:2]])).loglik([0, 0]) == small(SMALL).loglik([0, 0])
    with pytest.raises(ms.DataError, match="two rows at time 1.*'ill', 'well'"):
        small(pd.concat([SMALL, SMALL[1:2].assign(state="well")]))


def test_rows_after_death_and_a_single_row():
    expected = small(SMALL).loglik([0, 0], pointwise=True)
    with pytest.warns(ms.DataWarning, match="Ignored 1 row"):
        repeated = small(pd.concat([SMALL, SMALL[2:3].assign(time=9)]))
    assert repeated.loglik([0, 0]) == expected.sum()
    with pytest.raises(ms.DataError, match="No transition leaves that absorbing state"):
        small(pd.concat([SMALL, SMALL[1:2].assign(time=9)]))
    single = pd.concat([SMALL, SMALL[3:4].assign(subject=2, time=2)])
    assert list(small(single).loglik([0, 0], pointwise=True)) == [*expected, 0]
    as_outcome = small(single, origin=0, delayed_entry=False).loglik([0, 0], pointwise=True)
    assert as_outcome[2] == pytest.approx(-2)


@pytest.mark.parametrize("column", ["x", "state", "time"])
def test_missing_values(column):
    frame, values = FRAME.assign(**{column: FRAME[column].mask(FRAME.index == 1)}), np.full(6, -1.0)
    with pytest.raises(ms.DataError, match=f"'{column}' is missing in 1 row: 1.*missing='drop'"):
        model_of(frame)
    with pytest.warns(ms.DataWarning, match=f"Dropped 1 row in which '{column}' is missing: row 1"):
        dropped = model_of(frame, panel={"missing": "drop"})
    assert dropped.loglik(values) == pytest.approx(model_of(FRAME.drop(1)).loglik(values))


def test_a_missing_covariate_on_a_last_row_is_unused():
    frame = FRAME.assign(x=FRAME["x"].where(FRAME["subject"].duplicated(keep="last")))
    assert model_of(frame).loglik(np.full(6, -1.0)) == model_of().loglik(np.full(6, -1.0))


def test_labels_are_matched_or_refused():
    values = np.full(6, -1.0)
    for kind in (str, float):
        assert model_of(FRAME.astype({"state": kind})).loglik(values) == model_of().loglik(values)
    assert small(SMALL.replace("dead", "Dead ")).loglik([0, 0]) == small(SMALL).loglik([0, 0])
    with pytest.raises(ms.DataError, match="'daed' in row 2 .*Did you mean 'dead'"):
        small(SMALL.replace("dead", "daed"))


def test_constant_and_collinear_covariates():
    with pytest.raises(ms.ModelError, match="'x' is constant"):
        model_of(FRAME.assign(x=3))
    with pytest.raises(ms.ModelError, match="'x', 'y' are collinear"):
        model_of(FRAME.assign(y=1 - 2 * FRAME["x"]), ms.Exponential("x + y"))


@pytest.mark.parametrize(
    "frame", [FRAME.assign(time=FRAME["time"] + FRAME["x"]), FRAME[FRAME["time"] > 1.5]]
)
def test_a_reset_clock_with_no_origin(frame):
    with pytest.warns(ms.DataWarning, match="taken to have entered.*origin=") as record:
        model_of(frame, ms.Weibull())
    assert len(record) == 1


def test_a_first_row_that_initial_rules_out():
    with pytest.raises(ms.DataError, match="Subject 1 starts in a state to which initial="):
        ms.Model(CHAIN, ms.Panel(SMALL.assign(state=["well"] + ["ill"] * 4)), initial={"well": 1})


def test_every_transition_and_every_misclassification():
    pairs = list(permutations(range(3), 2))
    panel = ms.simulate(dict.fromkeys(pairs, ms.Exponential(0.3)), range(4), subjects=60, seed=1)
    options = {"misclassification": dict.fromkeys(pairs, "1")}
    with pytest.warns(ms.FitWarning) as record:
        ms.Model(dict.fromkeys(pairs, ms.Exponential()), panel, **options).fit_ml(starts=1)
    assert any("weakly identified" in (m := str(w.message)) and "~" in m for w in record)


def test_a_profile_that_lacks_a_column_or_has_a_new_level():
    frame = FRAME.assign(site=np.array(["north", "south"])[FRAME["subject"] % 2])
    fit = model_of(frame, ms.Exponential("x + site")).at(np.full(9, -1.0))
    with pytest.raises(ms.ModelError, match="'x', which is not a column"):
        fit.occupancy([1], {"site": "north"})
    with pytest.raises(ms.DataError, match="'site' has the level 'east'"):
        fit.occupancy([1], {"x": 0, "site": "east"})


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_a_prediction_across_a_cut(clock):
    panel = ms.Panel(frame_of([(0, "a"), (1, "b")]))
    fit = ms.Model({("a", "b"): ms.Piecewise([2], clock=clock)}, panel).at(np.log([0.1, 5]))
    staying = fit.transition_probability(1, [3]).estimate.sel(from_state="a", to_state="a")
    assert staying.item() == pytest.approx(np.exp(-0.1 - 0.5))


def test_nine_states_and_twenty_transitions():
    edges = [(s, s + 1) for s in range(7)] + [(s + 1, s) for s in range(5)]
    edges += [(s, 8) for s in range(8)]
    truth = {edge: ms.Exponential(0.05 if edge[1] == 8 else 0.5) for edge in edges}
    panel = ms.simulate(truth, range(15), subjects=4000, exact=[8], seed=1)
    table = ms.Model(dict.fromkeys(edges, ms.Exponential()), panel).fit_ml().summary()
    errors = table["estimate"] - np.log([0.5] * 12 + [0.05] * 8)
    assert (errors.abs() < 3.5 * table["sd"]).all()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_a_large_cohort_fits_shows_progress_and_can_be_interrupted(monkeypatch):
    truth = {edge: ms.Exponential(1 / scale) for edge, (_, scale) in ILLNESS_DEATH.items()}
    frame = ms.simulate(truth, [0, 2, 4], subjects=130_000, exact=[2], seed=1).frame
    screen = io.StringIO()
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr(_progress, "Console", lambda **_: Console(file=screen, force_terminal=True))
    fit = model_of(frame, ms.Exponential()).fit_ml(starts=1)
    np.testing.assert_allclose(np.exp(-fit.estimates), [4, 12, 3], rtol=0.03)
    assert "Searching" in screen.getvalue()

    def interrupt(*_):
        raise KeyboardInterrupt

    model, before = model_of(frame, ms.Weibull()), signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.5)
    with pytest.raises(KeyboardInterrupt):
        model.fit_ml()
    signal.signal(signal.SIGVTALRM, before)
