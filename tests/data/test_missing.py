"""Rows with no state, carried covariates, and what dropping may not lose."""

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

from support import frame_of

RATES = {("well", "ill"): 0.5, ("well", "dead"): 0.1, ("ill", "dead"): 0.25}
MARKOV = {edge: ms.Exponential(rate) for edge, rate in RATES.items()}
SEMI_MARKOV = {edge: ms.Weibull(1.4, 1 / rate) for edge, rate in RATES.items()}
HISTORIES = [
    [(1, "well"), (2, "well"), (4, "ill"), (5, "dead")],
    [(1, "well"), (3, "dead")],
    [(1, "well"), (2, "ill"), (3, "ill"), (6, "ill")],
]


def model_of(frame, transitions=MARKOV, model=None, **options):
    panel = ms.Panel(frame, **{"exact": ["dead"], "missing": "keep", **options})
    return ms.Model(transitions, panel, tol=1e-8, **model or {})


def loglik(frame, *arguments, **options):
    return model_of(frame, *arguments, **options).loglik({}, pointwise=True)


def with_blanks(frame, seed=0):
    """Rows with no state at random times between each subject's first and last."""
    rng, spans = np.random.default_rng(seed), frame.groupby("subject")["time"].agg(["min", "max"])
    spans = spans.loc[spans.index.repeat(3)]
    blanks = pd.DataFrame({"subject": spans.index, "time": rng.uniform(spans["min"], spans["max"])})
    return pd.concat([frame, blanks], ignore_index=True)


def test_a_row_with_no_state_changes_a_covariate():
    rows = frame_of([(0, "well"), (1, None), (2, "ill")]).assign(exposed=[0, 1, 1])
    model = model_of(rows, {("well", "ill"): ms.Exponential("exposed")}, exact=[])
    assert model.loglik(np.log([0.1, 4])) == pytest.approx(np.log(1 - np.exp(-0.1 - 0.4)))


@pytest.mark.parametrize("transitions", [MARKOV, SEMI_MARKOV])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exact": []},
        {"exact": ["ill", "dead"]},
        {"obstype": "continuous"},
        {"obstype": "how", "verified": "sure", "weights": "w"},
        {"origin": 0},
        {"origin": 0, "delayed_entry": False},
        {"model": {"misclassification": {("well", "ill"): 0.1, ("ill", "well"): 0.2}}},
    ],
)
def test_rows_with_no_state_between_others_change_nothing(transitions, options):
    frame = frame_of(*HISTORIES).assign(how=[1, 2, 3, 2, 1, 1, 1, 1, 2, 1], sure=True, w=2)
    plain, kept = (model_of(f, transitions, **options) for f in (frame, with_blanks(frame)))
    np.testing.assert_allclose(
        kept.loglik({}, pointwise=True), plain.loglik({}, pointwise=True), atol=1e-6
    )
    for ours, theirs in zip(kept._study.exposure, plain._study.exposure, strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_a_last_row_with_no_state_shows_survival():
    alive = np.exp(-1.2) + 0.5 / 0.35 * (np.exp(-0.5) - np.exp(-1.2))
    frame = frame_of([(0, "well"), (2, None)])
    np.testing.assert_allclose(loglik(frame), np.log(alive))
    np.testing.assert_allclose(loglik(frame, exact=[]), 0, atol=1e-12)
    np.testing.assert_allclose(loglik(frame, obstype="continuous"), -1.2)


def test_rows_with_no_state_after_death_say_nothing():
    died = [(0, "well"), (1, "dead")]
    assert loglik(frame_of([*died, (2, None), (3, None)])) == loglik(frame_of(died))
    with pytest.warns(ms.DataWarning, match="Ignored 1 row"):
        assert loglik(frame_of([*died, (2, None), (3, "dead")])) == loglik(frame_of(died))


def test_a_first_row_with_no_state():
    def history(first):
        return frame_of([(1, first), (2, "ill"), (3, "dead")])

    alive = {"state_sets": {"alive": ["well", "ill"]}}
    assert loglik(history(None), origin=0) == loglik(history("alive"), origin=0, **alive)
    assert loglik(history(None), origin=1) == loglik(history("well"))
    given = {"initial": {"well": 0.7, "ill": 0.3}}
    mixed = sum(p * np.exp(loglik(history(state))) for state, p in given["initial"].items())
    np.testing.assert_allclose(loglik(history(None), model=given), np.log(mixed))
    with pytest.warns(ms.DataWarning, match="equally likely"):
        loglik(history(None))


def test_a_watched_gap_from_an_unknown_state_is_not_joined_to_the_stay_before():
    frame = frame_of([(0, "well"), (1, None), (2, "ill")]).assign(how=[1, 1, 2])
    with pytest.warns(ms.DataWarning, match="Row 2 ends a watched gap"):
        assert loglik(frame, obstype="how") == pytest.approx(loglik(frame.drop(1)))


def test_tables_and_figures_leave_out_rows_with_no_state():
    frame = frame_of(*HISTORIES).replace({"well": 1, "ill": 2, "dead": 3}).infer_objects()
    kept = ms.Panel(with_blanks(frame), missing="keep")
    pd.testing.assert_frame_equal(kept.state_table(), ms.Panel(frame).state_table())
    assert repr(kept).endswith("states: 1, 2, 3>")
    assert [label.get_text() for label in kept.plot().get_legend().texts] == ["1", "2", "3"]


def test_the_npmle_takes_rows_with_no_state():
    frame = frame_of(*HISTORIES)
    panels = (ms.Panel(f, exact=["dead"], missing="keep") for f in (frame, with_blanks(frame)))
    plain, kept = (ms.npmle(RATES, panel, tol=1e-7) for panel in panels)
    assert kept.loglik == pytest.approx(plain.loglik, abs=1e-4)


def test_the_error_recommends_keeping():
    with pytest.raises(ms.DataError, match="missing='keep'.*missing='drop' would lose"):
        ms.Panel(frame_of([(0, "well"), (1, None)]))
    with pytest.raises(ms.DataError, match="'time' is missing"):
        ms.Panel(frame_of([(0, "well"), (None, "ill")]), missing="keep")


def test_carrying_stays_within_a_subject_and_follows_time():
    frame = frame_of([(0, "well"), (1, None), (2, "ill")], [(0, "well"), (1, "ill")]).assign(
        x=[1, None, 3, None, 5], arm=pd.Categorical(["a", None, None, "b", None])
    )
    with pytest.warns(ms.DataWarning, match="Carried 4 missing values .*1 of 'x', 3 of 'arm'"):
        rows = ms.Panel(frame.iloc[[2, 0, 1, 4, 3]], missing="carry").frame
    np.testing.assert_array_equal(rows["x"], [1, 1, 3, np.nan, 5])
    assert list(rows["arm"]) == list("aaabb")
    assert rows["state"].isna().sum() == 1
    assert frame["x"].isna().sum() == 2


@pytest.mark.parametrize("column", ["subject", "time", "state"])
def test_dropping_does_not_join_two_watched_stays(column):
    frame = frame_of([(0, "well"), (1, "ill"), (3, "dead")], [(0, "well"), (2, "ill")])
    frame[column] = frame[column].mask(frame.index == 1)
    with pytest.warns(ms.DataWarning, match="row 2.* is read as a visit"):
        terms = loglik(frame, obstype="continuous", missing="drop")
    ill = 0.5 / 0.35 * (np.exp(-0.75) - np.exp(-1.8))
    assert terms[0] == pytest.approx(np.log(0.1 * np.exp(-1.8) + 0.25 * ill))


def test_dropping_names_a_lost_event_and_a_lost_change():
    frame = frame_of([(0, "well"), (1, None), (2, "well"), (None, "dead")]).assign(x=[0, 1, 1, 1])
    message = r"Row 3 recorded an event \('dead'\).*subject 0.*changed 'x'.*missing='keep'"
    with pytest.warns(ms.DataWarning, match=message):
        ms.Panel(frame, exact=["dead"], missing="drop")
