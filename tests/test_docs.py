"""The manual's code does what its pages say, its messages exist, and the notebooks run."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import ndtri

import pymc_ms as ms

from support import ROOT

PAGES = {path.name: path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("docs/*.md"))}


def checks(page):
    assert page.fit.predictive_check(table="visits", seed=1).p_value < 0.05  # the truth is Weibull
    assert set(page.fit.simulate(seed=1).subjects) == set(page.panel.subjects)


def cohorts(page):
    assert (
        len(page.fit.missing_values("ihd")) == page.gaps.groupby("id")["ihd"].first().isna().sum()
    )
    assert "40 clusters in 4 strata" in repr(page.survey)
    assert page.frailty.edf == 7
    for fit, state, share in ((page.cure, "cured", 0.4), (page.classes, "well fast", 0.3)):
        row = fit.occupancy([0]).summary(method="delta").set_index("state").loc[state]
        assert row["lower"] < share < row["upper"] < row["lower"] + 0.3


def data(page):
    rows = page.panel.frame
    assert rows.iloc[:, 0].tolist() == ["007", "007"]
    assert rows.iloc[:, 1].tolist() == pytest.approx([0, 414 / 365.25])
    assert rows.iloc[:, 2].tolist() == ["well", "dead"]
    np.testing.assert_array_equal(rows.iloc[:, 3], [71.5, np.nan])
    assert ms.Panel(page.rows, missing="keep").state_table().to_numpy().sum() == 1


def extending(page):
    names = {variable.name for variable in page.model.free_RVs}
    assert {"threshold", "effect", "well->ill.log_shape", "ill->dead.log_rate"} <= names
    assert page.model.logp(page.model["cav"], sum=False)[0].ndim == 1


def families(page):
    logits = [name for name in page.model.coefficients if "logit" in name]
    assert logits == ["well->mild.logit[Intercept]", "well->mild.logit[dage]"]
    assert "'age' by 1" in ms.Model(page.by_age, page.panel, advance=True).describe()


def fitting(page):
    assert page.fit.converged
    assert page.fit.modes[0].loglik == page.fit.loglik == pytest.approx(-2877.0686 / 2, abs=1e-3)


def formulas(page):
    intercept, effect = page.fit.estimates[:2]
    rate = page.fit.hazard([1], {"hieffusn": [True]}).estimate[0, 0, 0]
    assert 0.5 < (np.log(rate) - intercept) / effect < 1  # its own mean would leave 0


def hidden(page):
    assert -2 * page.fit.loglik == pytest.approx(51597.890872, abs=1e-4)  # as in msm
    table = page.prompted.summary()
    assert (abs(table["estimate"] - np.log([0.2, 0.1, 0.2, 2])) < 3 * table["sd"]).all()
    assert (page.paths.groupby("draw")["state"].last() == "dead").all()


def msm(page):
    assert page.fit.edf == 7


def nonparametric(page):
    assert page.estimate.is_optimal
    assert page.estimate.occupancy([5]).estimate.sum() == pytest.approx(1)


def observation(page):
    names = ms.Model(page.events, page.panel).coefficients
    assert {"none", "dementia", "dementia+institution"} <= {source for source, _ in page.events}
    assert sum(name.endswith("death.log_shape[Intercept]") for name in names) == 1


def predictions(page):
    years = page.fit.time_in_state(np.inf, page.profiles).estimate
    assert np.isinf(years.sel(state="dead")).all()
    alive = years.drop_sel(state="dead").sum("state")
    np.testing.assert_allclose(page.fit.time_until("dead", np.inf, page.profiles).estimate, alive)


def priors(page):
    assert page.later.borrowing()["posterior_weight"].item() > 0.8  # random halves agree
    prior = page.fit.prior_shift()
    assert prior.loc["well->mild.log_hr[ihd]", "prior_mean"] == pytest.approx(0.3, abs=0.03)
    wanted = np.log(2) / ndtri(0.975)
    assert prior.loc["well->dead.log_hr[ihd]", "prior_sd"] == pytest.approx(wanted, rel=0.05)


def reporting(page):
    at_zero = page.fit.time_until("dead", 10, standardize={"ihd": [0]}).estimate.item()
    assert page.years.estimate.sel(profile=0).item() == pytest.approx(at_zero)
    assert page.effect.summary()["upper"].item() < 0 < page.benefit.estimate.item()
    assert page.table["covariate"].tolist() == list(page.labels.values()) * 5


def saving(page):
    shared, request = ms.load("to_share.nc"), {"profiles": {"hieffusn": [0, 1]}, "start": 0}
    assert shared.occupancy(5, **request).estimate.equals(page.fit.occupancy(5, **request).estimate)
    with pytest.raises(ms.ModelError, match="saved without"):
        shared.occupancy([5], start=0)


def tutorial(page):
    assert page.fit.converged
    assert page.markov.markov_test().table["z"].round(2).tolist() == [5.41, 0.37, 6.1]
    well = page.effect.iloc[0][["estimate", "lower", "upper"]]
    assert well.tolist() == pytest.approx([-1.75, -2.4, -1.08], abs=0.12)
    assert page.table["estimate"].tolist() == pytest.approx(
        [1.23, 1.58, 1.49, 1.29, 0.75, 0.95], abs=0.03
    )


def paper(page):
    text, rows = page.fit.describe(), page.rows.sort_values(["id", "years"])
    years = rows.groupby("id")["years"]
    lengths = years.max() - years.min()
    ill = rows.loc[rows["state"] == "ill", "id"].nunique()
    assert "556 subjects. Follow-up, in years: " in text
    assert f"{lengths.sum():,.0f} in all, median {lengths.median():.3g}." in text
    assert f"{len(rows):,} rows, with a median gap of {years.diff().median():.3g}." in text
    assert f"well->ill {ill}," in text
    assert f"pymc_ms {ms.__version__}" in text


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("tutorial.md", "priors.md")))
        for name in PAGES
        if "```python" in PAGES[name]
    ],
)
def test_a_page_runs_without_a_warning_and_does_what_it_says(name, tmp_path, monkeypatch):
    """The function that is named after a page checks its claims."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL):
        exec(compile(block, name, "exec"), names)
    plt.close("all")
    globals()[name.removesuffix(".md")](SimpleNamespace(**names))


def test_the_reference_has_every_public_name():
    assert set(ms.__all__) <= set(re.findall(r"::: pymc_ms\.(\w+)", PAGES["reference.md"]))


def test_troubleshooting_quotes_real_messages():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("pymc_ms/**/*.py"))
    source = re.sub(r'"\s+f?"', "", source)
    quoted = set(re.findall(r"^\| (.*?) \|", PAGES["troubleshooting.md"], re.MULTILINE))
    assert {text for text in quoted if text not in source} == {"the message says"}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path):
    command = [sys.executable, ROOT / "notebooks" / "run.py", path]
    result = subprocess.run(
        command, env=os.environ | {"DRAWS": "30"}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
