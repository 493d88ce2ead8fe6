import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

from support import cav_panel, frame_of

ROWS = frame_of([(0, "a"), (1, "b")], [(0, "a"), (2, "a"), (3, "b")])


def test_rows_are_sorted_and_the_input_is_left_alone():
    shuffled = ROWS.iloc[[4, 1, 2, 0, 3]]
    before = shuffled.copy()
    panel = ms.Panel(shuffled)
    assert list(panel.subjects) == [1, 0]
    assert list(panel.frame["time"]) == [0, 2, 3, 0, 1]
    pd.testing.assert_frame_equal(shuffled, before)


def test_state_table():
    table = cav_panel(ms.datasets.cav()).state_table()
    assert list(table.loc["well", ["well", "mild", "severe", "dead"]]) == [1367, 204, 44, 148]
    assert table.to_numpy().sum() == 2846 - 622


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (ROWS.to_numpy(), {}, "must be a pandas or Polars DataFrame"),
        (ROWS[:0], {}, "no rows"),
        (ROWS, {"time": "Times"}, "no column 'Times' for time=. Did you mean 'time'"),
        (ROWS, {"state": "time"}, "three different columns"),
        (ROWS.set_axis(["subject", "time", "time"], axis=1), {}, "Several columns"),
        (ROWS.assign(time=[0, 1, 0, None, 3]), {}, "'time' is missing in 1 row: 3"),
        (ROWS.assign(state=["a", None, "a", "a", None]), {}, "missing in 2 rows: 1, 4"),
        (ROWS.assign(time=[0, 1, 0, np.inf, 3]), {}, r"finite numbers, but has inf \(row 3"),
        (ROWS.assign(time=["0", "1", "0", "two", "3"]), {}, "has 'two'"),
        (ROWS.assign(time=pd.Timestamp("2020")), {"origin": 0}, "some hold dates and some do not"),
        (ROWS.assign(time=[0, 1, 0, 3, 3]), {}, "Subject 1 has two rows at time 3.*'a', 'b'.*gaps"),
        (ROWS.assign(time=[0, 1, 0, 0, 3], x=range(5)), {}, "differ in 'x'"),
    ],
)
def test_bad_data(frame, options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel(frame, **options)


def test_identical_rows_are_merged_with_a_warning():
    with pytest.warns(ms.DataWarning, match="Merged 1 row") as record:
        panel = ms.Panel(pd.concat([ROWS, ROWS[1:2]]).assign(x=np.nan))
    assert len(panel.frame) == len(ROWS)
    assert record[0].filename == __file__


def test_weights_that_are_no_counts_warn():
    assert len(ms.Panel(ROWS.assign(w=0.1 * 30), weights="w").subjects) == 2
    with pytest.warns(
        ms.DataWarning, match="such as 2.5.*intervals and tests hold for counts only"
    ):
        ms.Panel(ROWS.assign(w=[1, 1, 2.5, 2.5, 2.5]), weights="w")
