"""Dates as times, and frames of other libraries and dtypes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_ms as ms

from weibull_paths import ILLNESS_DEATH, illness_death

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


SERIAL = DAYS.assign(time=43843 + DAYS["time"], born=43843 - 365.25)


@pytest.mark.parametrize("origin", [None, "born", 43843 - 365.25])
def test_serial_dates_are_read_as_the_dates_that_they_stand_for(origin):
    dated = DAYS.assign(time=DATES, born=START - pd.Timedelta(days=365.25))
    right = ms.Panel(dated, origin=origin and "born").frame["time"]
    mixed = SERIAL.assign(time=["2020-01-13", *SERIAL["time"][1:]])
    for frame in (SERIAL, mixed):
        panel = ms.Panel(frame, origin=origin, dates="serial")
        np.testing.assert_allclose(panel.frame["time"], right)


def test_serial_dates_in_stays_and_events():
    rows = pd.DataFrame({"subject": [1], "start": 43831, "stop": 43845, "from": "a", "to": "b"})
    events, options = {"b": {"time": "stop"}}, {"dates": "serial", "time_unit": "weeks"}
    assert list(ms.Panel.from_intervals(rows, **options).frame["time"]) == [0, 2]
    panel = ms.Panel.from_events(rows, events, origin="start", entry=43838, **options)
    assert list(panel.frame["time"]) == [0, 1, 2]
    with pytest.raises(ms.DataError, match="origin= is a day number"):
        ms.Panel.from_events(rows, events, **options)
    for make in (ms.Panel.from_intervals, lambda rows: ms.Panel.from_events(rows, events)):
        with pytest.warns(ms.DataWarning, match="serial") as record:
            make(rows)
        assert len(record) == 1


@pytest.mark.parametrize(
    ("name", "first", "message"),
    [
        ("time", 43831, "43831 is 2020-01-01.*dates='serial'"),
        ("VisitDate", 31000, "dates='serial'"),
        ("time", 20200101, "pd.to_datetime"),
    ],
)
def test_numbers_that_look_like_dates_warn(name, first, message):
    frame = DAYS.assign(**{name: first + np.array([0, 20, 3, 9])})
    with pytest.warns(ms.DataWarning, match=message):
        ms.Panel(frame, time=name)
    assert ms.Panel(frame, time=name, dates=False).frame[name][0] == first


@pytest.mark.parametrize(
    "times", [[0, 45000, 0, 41000], [1999, 2004, 2010, 2020], [26000, 31000, 29000, 37000]]
)
def test_days_in_a_study_calendar_years_and_ages_in_days_do_not(times):
    assert list(ms.Panel(DAYS.assign(time=times)).frame["time"]) == times


def test_a_date_that_stands_for_none():
    frame = pd.DataFrame({"subject": 1, "time": ["2020-01-01", "2222-12-31"], "state": "well"})
    with pytest.warns(ms.DataWarning, match=r"date in the year 2222 \(row 1\)"):
        ms.Panel(frame)
