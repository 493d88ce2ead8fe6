"""The table for a paper, and the test of the Markov property."""

import io

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import pymc_ms as ms

from weibull_paths import illness_death, simulate

ROWS = illness_death(400, 1)
PANEL = ms.Panel(ROWS.assign(arm=np.where(ROWS["subject"] % 2, "a:b", "=1+1")), exact=[2])


def table_of(first, **options):
    transitions = {(0, 1): first, (0, 2): ms.Exponential(), (1, 2): ms.Exponential("C(arm) * x")}
    return ms.Model(transitions, PANEL).fit_ml(starts=1).hazard_ratios(**options)


def test_a_weibull_s_scale_gives_the_ratio_that_ph_does():
    by_scale, by_ratio = (table_of(ms.Weibull(**{name: "x"})) for name in ("scale", "ph"))
    assert_allclose(by_scale.iloc[:, 3:], by_ratio.iloc[:, 3:], rtol=2e-3)
    assert set(by_scale["measure"]) == {"hazard ratio"}
    assert by_scale["covariate"].tolist() == ["x", "arm: a:b", "x", "arm: a:b × x"]
    assert table_of(ms.LogLogistic(scale="x"))["measure"][0] == "time ratio"


def test_text_stays_text(tmp_path):
    table = table_of(ms.Exponential("x"), labels={"x": "=A1 & <b>_50%", (0, 1): "onset"}).round(2)
    assert r"onset & =A1 \& \textless{}b\textgreater{}\_50\%" in table.to_latex()
    assert "&lt;b&gt;" in table.to_html()
    assert "onset,'=A1" in table.to_csv()
    table.to_excel(tmp_path / "table.xlsx")
    cell = openpyxl.load_workbook(io.BytesIO((tmp_path / "table.xlsx").read_bytes())).active["B2"]
    assert (cell.value, cell.data_type) == ("=A1 & <b>_50%", "s")


def test_the_markov_test_finds_the_transition_and_agrees_with_the_likelihood_ratio():
    laws = {(0, 1): (1, 3), (0, 2): (1, 12), (1, 2): (1.4, 3)}
    panel = ms.Panel(simulate(laws, range(8), 900, 1, exact=[2]), exact=[2])
    plain, wider = (
        ms.Model(dict.fromkeys(laws, ms.Exponential(ph=ph)), panel).fit_ml(starts=1)
        for ph in (None, "duration")
    )
    test = plain.markov_test()
    assert test.table["z"].idxmax() == "1->2"
    assert (test.df, test.p_value < 0.01) == (3, True)
    assert test.statistic == pytest.approx(2 * (wider.loglik - plain.loglik), rel=0.25)
    with pytest.raises(ms.ModelError, match="not Markov"):
        wider.markov_test()
