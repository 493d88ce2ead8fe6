"""Dates as times, and frames of other libraries and dtypes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_ms as ms

from simulation import ILLNESS_DEATH, illness_death

DAYS = pd.DataFrame({"subject": [1, 1, 2, 2], "time": [0, 730, 14, 28], "state": list("abab")})
START = pd.Timestamp("2020-01-13")
DATES = START + pd.to_timedelta(DAYS["time"], "D")


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.tz_localize("Europe/Oslo"),
        DATES.astype("timestamp[s][pyarrow]"),
        *(DATES.dt.strftime(form) for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y")),
    ],
)
def test_dates_count_from_each_first_row(times):
    assert list(ms.Panel(DAYS.assign(time=times), time_unit="weeks").frame["time"] * 7) == (
        pytest.approx([0, 730, 0, 14])
    )


def test_dates_count_from_an_origin_and_durations_from_zero():
    frame = DAYS.assign(time=DATES, born=START - pd.Timedelta(days=365.25))
    for panel in (ms.Panel(frame, origin="born"), ms.Panel(frame, origin=frame["born"][0])):
        np.testing.assert_allclose(panel.frame["time"], 1 + DAYS["time"] / 365.25)
    durations = ms.Panel(DAYS.assign(time=DATES - START), time_unit="days")
    assert list(durations.frame["time"]) == list(DAYS["time"])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (DAYS.assign(time=DATES), {"time_unit": "decades"}, "time_unit= is one of"),
        (DAYS.assign(time=DATES.dt.strftime("%d.%m.%y")), {}, "hides its century"),
        (DAYS.assign(time=["2020-01-01", "2020-02-30"] * 2), {}, r"'2020-02-30' \(row 1, 3\)"),
        (DAYS.assign(time=DATES, born=[START, START, None, None]), {"origin": "born"}, "row 2, 3"),
    ],
)
def test_bad_dates(frame, options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel(frame, **options)


FRAME = illness_death(40, seed=1).rename(columns={"x": "donor age"})
FRAME["site"] = np.array(["north", "south"])[FRAME["subject"] % 2]


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(dict.fromkeys(["subject", "state", "site"], "category")),
        lambda frame: frame.astype(object),
        lambda frame: frame.set_index(["subject", "time"], drop=False),
    ],
)
def test_other_frames_give_the_same_likelihood_and_stay_as_they_were(convert):
    def loglik(frame):
        transitions = dict.fromkeys(ILLNESS_DEATH, ms.Exponential("`donor age` + site"))
        return ms.Model(transitions, ms.Panel(frame, exact=[2])).loglik(np.linspace(-2, 0.3, 9))

    given = convert(FRAME)
    assert loglik(given) == pytest.approx(loglik(FRAME), abs=1e-9)
    if isinstance(given, pd.DataFrame):
        pd.testing.assert_frame_equal(given, convert(FRAME))


def test_a_frame_with_dates_is_not_changed():
    frame = DAYS.assign(time=DATES)
    ms.Panel(frame)
    pd.testing.assert_frame_equal(frame, DAYS.assign(time=DATES))
