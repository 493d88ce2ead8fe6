"""Real files that hold stays or events, against occurrence/exposure rates and long forms."""

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

from support import shared

STAYS = pd.DataFrame(
    [(1, 0, 2, "a", "b", 1, 5), (1, 2, 3, "b", "c", 0, 6), (2, 1, 4, "a", "c", 1, 7)],
    columns=["subject", "start", "stop", "from", "to", "status", "x"],
)


def exponential(edges, panel):
    return ms.Model(dict.fromkeys(edges, ms.Exponential()), panel).fit_ml()


def test_stays_become_watched_rows():
    frame = ms.Panel.from_intervals(STAYS).frame
    assert frame[["time", "state", "x"]].to_numpy().tolist() == [
        *([0, "a", 5], [2, "b", 6], [3, "b", 6]),
        *([1, "a", 7], [4, "c", 7]),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [0, 1, 1]}, "overlap"),
        ({"stop": [2, 1, 4]}, "stops before it starts"),
        ({"from": list("aaa")}, "another state"),
        ({"to": ["b", "c", None]}, "to no state"),
    ],
)
def test_bad_stays(change, message):
    with pytest.raises(ms.DataError, match=rf"Subject \d \(row \d\) .*{message}"):
        ms.Panel.from_intervals(STAYS.assign(**change))


def test_prothr_in_mstates_long_form():
    frame = shared("data/prothr.csv")
    with pytest.warns(ms.DataWarning, match="8 stays ended by a move as soon as they began"):
        panel = ms.Panel.from_intervals(frame, "id", start="Tstart", stop="Tstop")
    sums = frame.eval("days = Tstop - Tstart").groupby(["from", "to"])[["status", "days"]].sum()
    fit = exponential(sums.index, panel)
    assert len(panel.subjects) == 488
    np.testing.assert_allclose(np.exp(fit.estimates), sums["status"] / sums["days"], rtol=1e-3)


def test_asthma_as_durations():
    frame = shared("data/asthma.csv")
    panel = ms.Panel.from_intervals(
        frame, "id", from_state="state.h", to_state="state.j", duration="time"
    )
    moves = frame[frame["state.h"] != frame["state.j"]].groupby(["state.h", "state.j"]).size()
    rates = moves.div(frame.groupby("state.h")["time"].sum(), level=0)
    np.testing.assert_allclose(np.exp(exponential(moves.index, panel).estimates), rates, rtol=1e-3)


def test_ebmt3_as_exact_events():
    frame = shared("data/ebmt3.csv")
    events = {
        "recovery": {"time": "prtime", "status": "prstat"},
        "failure": {"time": "rfstime", "status": "rfsstat"},
    }
    panel = ms.Panel.from_events(frame, events, terminal=["failure"], subject="id")
    edges = [("none", "recovery"), ("none", "failure"), ("recovery", "failure")]
    before = frame[["prtime", "rfstime"]].min(axis=1).sum()
    after = frame["rfstime"].sum() - before
    rates = np.array([1169 / before, 458 / before, 383 / after])
    np.testing.assert_allclose(np.exp(exponential(edges, panel).estimates), rates, rtol=1e-3)


def test_the_wide_tooth_data_as_bounds():
    """With no effects on each other, two events have the likelihoods that they have alone."""
    frame = shared("data/tandmob_teeth44_46_wide.csv")
    events = {
        "premolar": {"left": "EBEG.44", "right": "EEND.44"},
        "caries": {"left": "FBEG.46", "right": "FEND.46"},
    }
    panel = ms.Panel.from_events(frame, events, subject="IDNR")
    model = ms.Model(ms.Events(dict.fromkeys(events, ms.Weibull(clock="forward"))), panel)
    expected = 0
    for columns, (shape, scale) in zip(events.values(), [(9, 11), (3, 15)], strict=True):
        bounds = frame[columns["left"]].fillna(0), frame[columns["right"]].fillna(np.inf)
        left, right = (np.exp(-((bound / scale) ** shape)) for bound in bounds)
        expected += np.log(left - right).sum()
    assert model.loglik(np.log([9, 11, 3, 15])) == pytest.approx(expected, abs=5e-3)


def test_an_event_that_changes_no_state_is_not_lost_unremarked():
    stays = {"id": 1, "a": [0, 1], "b": [1, 2], "from": [0, 1], "to": 1, "status": 1}
    with pytest.warns(ms.DataWarning, match="In 1 row the status records an event"):
        ms.Panel.from_intervals(pd.DataFrame(stays), "id", start="a", stop="b")
