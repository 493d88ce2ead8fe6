"""Which covariates are found to advance with time."""

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms
from pymc_ms.design._advancing import find_advancing


def visits(seed, n_rows, gaps=(0.5, 3.0), size=80):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"subject": np.arange(size).repeat(n_rows), "state": 0})
    frame["visit"] = np.tile(np.arange(n_rows), size)
    gap = rng.uniform(*gaps, len(frame)) * (frame["visit"] > 0)
    frame["time"] = gap.groupby(frame["subject"]).cumsum()
    frame["baseline"] = rng.uniform(50, 80, size).repeat(n_rows)
    frame["noise"] = rng.normal(size=len(frame))
    frame["is_last"] = frame["visit"] == n_rows - 1
    return frame.eval("age = baseline + time")


def slope_of(frame, column, unit=1.0):
    panel = ms.Panel(frame.assign(column=column, time=frame["time"] * unit))
    return find_advancing(panel._data, ["column"]).get("column")


ADVANCING = {
    "time": (lambda f: f.time, 1),
    "age": (lambda f: f.age, 1),
    "single precision": (lambda f: f.age.astype("float32"), 1),
    "whole years": (lambda f: f.age.astype(int), 1),
    "nullable whole years": (lambda f: f.age.astype(int).astype("Int64"), 1),
    "from a whole baseline": (lambda f: f.baseline // 1 + f.time // 1, 1),
    "one decimal": (lambda f: f.age.round(1), 1),
    "decades": (lambda f: (f.age - 50) / 10, 0.1),
    "decades of whole years": (lambda f: (f.age // 1 - 50) / 10, 0.1),
    "standardised whole years": (lambda f: (f.age // 1 - 66.2) / 8.3, 1 / 8.3),
    "calendar year": (lambda f: (1940 + f.age) // 1, 1),
    "years left": (lambda f: (100 - f.age).round(), -1),
    "months": (lambda f: (12 * f.age).round(), 12),
}
STILL = {
    "baseline": lambda f: f.baseline,
    "visit from 0": lambda f: f.visit,
    "visit from 1": lambda f: f.visit + 1,
    "the same dose each time": lambda f: 50 * f.visit,
    "cumulative dose": lambda f: (10 * f.noise.abs().round()).groupby(f.subject).cumsum(),
    "a rate of one's own": lambda f: f.baseline * f.time,
    "switch": lambda f: 1 * (f.time > 2),
    "drifting marker": lambda f: (f.age + f.noise).round(1),
}


@pytest.mark.parametrize("n_rows", [2, 6])
@pytest.mark.parametrize("name", ADVANCING)
def test_a_column_that_advances_is_found_with_its_slope(name, n_rows):
    column, slope = ADVANCING[name]
    for seed, unit in enumerate([1, 1, 365.25, 12]):
        frame = visits(seed, n_rows)
        assert slope_of(frame, column(frame), unit) == pytest.approx(slope / unit, rel=1e-6)


@pytest.mark.parametrize(("n_rows", "gaps"), [(2, (0.5, 3)), (6, (0.5, 3)), (5, (0.9, 1.1))])
@pytest.mark.parametrize("name", STILL)
def test_a_column_that_only_changes_is_not(name, n_rows, gaps):
    for seed in range(3):
        frame = visits(seed, n_rows, gaps)
        assert slope_of(frame, STILL[name](frame)) is None


def test_last_rows_may_hold_anything():
    frame = visits(0, 4)
    for last in (np.nan, frame.age.shift(), -99):
        assert slope_of(frame, frame.age.mask(frame.is_last, last)) == 1


def test_times_may_be_rounded_too():
    frame = visits(0, 4)
    assert slope_of(frame.round({"time": 1}), frame.age) == 1
