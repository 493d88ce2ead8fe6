"""Saved fits come back whole, and files that cannot be trusted are refused."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_ms as ms
from pymc_ms._messages import silenced

from weibull_paths import ILLNESS_DEATH, illness_death

FRAME = illness_death(120, seed=1)
FRAME["site"] = np.array(["north", "s/üd"])[FRAME["subject"] % 2]
FRAME["subject"] = "patient " + FRAME["subject"].astype(str)
PANEL = ms.Panel(FRAME, exact=[2])
PROFILES = {"x": [-1, 1], "site": ["north", "s/üd"]}
PLAIN = dict.fromkeys(ILLNESS_DEATH, ms.Exponential())


def cubic(power=3):
    return ms.Custom(lambda t, a, b: a * t + b * t**power, ["a", "b"], a="x", b="1")


def events_model():
    frame = pd.DataFrame({"l": [0, 1, 2] * 9, "r": [1, 3, None] * 9, "t": 4, "d": [1, 0, 1] * 9})
    schemes = {"ill": {"left": "l", "right": "r"}, "death": {"time": "t", "status": "d"}}
    families = dict.fromkeys(schemes, ms.Exponential(clock="forward"))
    return ms.Model(
        ms.Events(families, ["death"], effects={"death": "ill + ill_time"}),
        ms.Panel.from_events(frame, schemes, terminal=["death"], entry=0.5),
    )


MODELS = {
    "formulas": lambda: ms.Model(
        PLAIN | {(0, 1): ms.Weibull(scale="scale(x) + site"), (1, 2): ms.Piecewise([1.0], "x")},
        PANEL,
        priors={"*log_shape*": pm.Normal.dist(0, 0.3)},
        fix={"1->2.log_rate[x]": 0.3},
        branching={0: "site"},
    ),
    "markov": lambda: ms.Model(
        PLAIN | {(0, 1): ms.PSpline(5, ph="x", clock="forward")},
        PANEL,
        tie=[["*->2.log_rate[Intercept]"]],
        misclassification={(0, 1): 0.02, (1, 0): "1"},
        initial={0: 0.9, 1: 0.1},
        piecewise="visits",
    ),
    "events": events_model,
}


def assert_same_predictions(loaded, fit, profiles=PROFILES):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This starts at the origin, but no subject")
        expected, found = (f.occupancy([1, 4], profiles, draws=8) for f in (fit, loaded))
    xr.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-10)
    xr.testing.assert_allclose(found.draws, expected.draws, rtol=1e-10)


@pytest.fixture(scope="module")
def fit():
    return ms.Model(PLAIN | {(0, 1): ms.Weibull(scale="x")}, PANEL).fit_ml(starts=1)


@pytest.fixture
def path(tmp_path, fit):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_comes_back_whole(tmp_path, name):
    fit = MODELS[name]().fit_map(starts=1)
    fit.save(tmp_path / "first.nc")
    ms.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = ms.load(tmp_path / "second.nc")
    for text in (repr, ms.Fit.describe, ms.Fit.diagnose):
        assert text(loaded) == text(fit)
    pd.testing.assert_frame_equal(loaded.cov, fit.cov)
    pd.testing.assert_frame_equal(loaded.simulate(seed=1).frame, fit.simulate(seed=1).frame)
    assert_same_predictions(loaded, fit, None)


@pytest.mark.parametrize("name", MODELS)
def test_without_the_rows(tmp_path, name):
    fit, path = MODELS[name]().fit_map(starts=1), tmp_path / "fit.nc"
    fit.save(path, data=False)
    loaded = ms.load(path)
    assert_same_predictions(loaded, fit)
    assert (loaded.aic, loaded.bic) == (fit.aic, fit.bic)
    with pytest.raises(ms.ModelError, match="saved without"):
        loaded.simulate()
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert b"patient" not in tree["pymc_ms"]["record"].to_numpy().tobytes()
        for column in tree["pymc_ms_rows"].data_vars.values():
            assert not np.isin(column, FRAME["x"]).any()


@pytest.mark.parametrize("data", [True, False])
def test_what_advances_and_where_paths_begin_are_kept(tmp_path, data):
    start = 60 + 5 * FRAME["x"]
    frame = FRAME.assign(time=FRAME["time"] + start, age=(FRAME["time"] + start) / 10)
    model = ms.Model(PLAIN | {(0, 1): ms.Exponential("age")}, ms.Panel(frame, exact=[2]))
    model.at(np.full(4, -0.2)).save(tmp_path / "fit.nc", data=data)
    study = ms.load(tmp_path / "fit.nc")._fitted.study
    assert study.design.covariates.advancing == pytest.approx({"age": 0.1})
    assert study.origin_range == (start.min(), start.max())


@pytest.mark.parametrize("missing", ["keep", "carry", "drop"])
def test_missing_values_are_read_as_they_were(tmp_path, missing):
    later = FRAME["subject"].duplicated() & (FRAME["state"] != 2)
    flag = (FRAME["x"] > 0).astype("boolean").where(FRAME["state"] != 2)
    frame = FRAME.assign(
        state=FRAME["state"].mask(later & (FRAME.index % 5 == 0)),
        x=(FRAME["x"] + FRAME["time"] % 1).mask(
            (FRAME.index % 7 == 0) & later & (missing != "keep")
        ),
        flag=flag,
        count=(flag + 1).astype("Int64"),
    )
    families = {(0, 1): ms.Exponential("x + C(flag)"), (1, 2): ms.Exponential("C(count)")}
    with silenced(ms.DataWarning):
        model = ms.Model(PLAIN | families, ms.Panel(frame, exact=[2], missing=missing))
    fit = model.at(np.full(6, -0.7))
    fit.save(tmp_path / "fit.nc")
    loaded, values = ms.load(tmp_path / "fit.nc"), fit.estimates.to_numpy()
    rule = loaded._fitted.objective.choose_rule(values).quadrature
    assert loaded._fitted.objective.pointwise(values, rule).sum() == pytest.approx(
        fit.loglik, rel=1e-12
    )
    assert_same_predictions(loaded, fit, None)


def test_format_2():
    """For ages 50 to 89, with a hazard of exp(−3 + 0.05·(age − mean) + 0.01·rank of dose)."""
    loaded = ms.load(Path(__file__).with_name("format_2.nc"))
    found = loaded.survival([2], {"age": [60, 80], "dose": [10, 25]}).estimate.to_numpy().ravel()
    rates = np.exp(-3 + 0.05 * (np.array([60, 80]) - 69.5) + 0.01 * np.array([10.5, 20.5]))
    np.testing.assert_allclose(found, np.exp(-2 * rates))


def test_arviz_and_a_new_process_open_it(path, fit):
    assert len(az.summary(az.from_netcdf(str(path)), kind="stats")) == 5
    code = "import sys, pymc_ms as ms; print(ms.load(sys.argv[1]).survival([3]).estimate.item())"
    printed = subprocess.check_output([sys.executable, "-c", code, path])
    assert float(printed) == pytest.approx(fit.survival([3]).estimate.item(), abs=1e-12)


@pytest.mark.parametrize("name", ["format_1_pymc5.nc", "format_1_pymc6.nc"])
def test_posteriors_of_format_1_from_both_generations(name):
    """Each file has the survival that it predicted when it was written, in a group of its own."""
    loaded = ms.load(Path(__file__).with_name(name))
    predicted = loaded.survival([1, 4], PROFILES).draws
    np.testing.assert_allclose(predicted, loaded.idata["predictions"]["survival"], atol=1e-4)
    assert "Posterior, 2 × 50 draws: 40 subjects, 8 coefficients" in repr(loaded)
    assert "0->1.log_shape[Intercept] ~ Normal(0, 0.3)" in " ".join(loaded.describe().split())
    assert loaded.idata["log_likelihood"]["panel"].shape == (2, 50, 40)
    assert loaded.prior_shift().notna().all(axis=None)


def test_a_custom_family_is_handed_back(tmp_path):
    model, path = ms.Model(PLAIN | {(0, 1): cubic()}, PANEL), tmp_path / "fit.nc"
    fit = model.at(np.full(5, -2.0))
    fit.save(path)
    with pytest.raises(ms.ModelError, match=r"Hand it back.*custom="):
        ms.load(path)
    with pytest.raises(ms.ModelError, match="not the one that was fitted"):
        ms.load(path, custom=cubic(2))
    assert_same_predictions(ms.load(path, custom={(0, 1): cubic()}), fit)


def rewrite(path, change):
    with h5py.File(path, "r+") as file:
        record = file["pymc_ms/record"][:].tobytes().decode()
        del file["pymc_ms"]
    content = np.frombuffer(change(record).encode(), np.uint8)
    xr.Dataset({"record": ("byte", content)}).to_netcdf(
        path, "a", group="pymc_ms", engine="h5netcdf"
    )


@pytest.mark.parametrize(
    "formula",
    [
        "x + open(MARK, 'w')",
        "I(x.to_csv(MARK))",
        "{np.savetxt(MARK, x)}",
        "{__import__('pathlib').Path(MARK).touch()}",
        "I([open(MARK, 'w') for _ in x])",
        "{(lambda: open(MARK, 'w'))()}",
        "I(x * 9**9**9)",
        "I(x.map(print))",
        "I(x.agg('to_csv', 0, MARK))",
    ],
)
def test_a_formula_in_a_file_runs_no_code(path, formula):
    mark = path.with_name("mark")
    text = json.dumps(formula.replace("MARK", repr(str(mark))))
    rewrite(path, lambda record: record.replace('["scale", "x"]', f'["scale", {text}]'))
    with pytest.raises(ms.DataError, match="could run code"):
        ms.load(path)
    assert not mark.exists()


def test_damaged_later_and_foreign_files(path):
    whole = path.read_bytes()
    for size in (0, 100, len(whole) // 2, len(whole) - 10):
        path.write_bytes(whole[:size])
        with pytest.raises(ms.DataError, match="cut short"):
            ms.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda record: record.replace("Weibull", "os.system"))
    with pytest.raises(ms.DataError, match="damaged"):
        ms.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["pymc_ms_format_version"] = 3
    with pytest.raises(ms.DataError, match="has format 3.*Upgrade"):
        ms.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ms.DataError, match="not written by fit.save"):
        ms.load(path)


def test_a_failed_write_leaves_the_old_file(path, fit, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]
