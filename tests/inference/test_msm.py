"""Fits of msm 1.7, from default starts."""

import re
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

from support import shared

REVERSIBLE = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
PROGRESSIVE = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
CAV = {"subject": "PTNUM", "time": "years", "exact": [4]}
KEPT = {"subject": "patient", "exact": [4]}


def ties(term, *groups):
    return [
        [f"{edge[0]}->{edge[1]}.log_rate[{term}]" for edge in group.split()] for group in groups
    ]


FITS = {
    "cav": (CAV, REVERSIBLE, ms.Exponential(), {}),
    "cav_censored": (CAV | {"state_sets": {99: [1, 2, 3]}}, REVERSIBLE, ms.Exponential(), {}),
    "cav_misc": (
        CAV | {"verified": "firstobs"},
        PROGRESSIVE,
        ms.Exponential(),
        {"misclassification": dict.fromkeys([(1, 2), (2, 1), (2, 3), (3, 2)], "1")},
    ),
    "cav_pci5": (CAV, REVERSIBLE, ms.Piecewise([5], clock="forward"), {}),
    "cav_progressive": (KEPT, PROGRESSIVE, ms.Exponential(), {}),
    "cav_progressive_cov": (KEPT, PROGRESSIVE, ms.Exponential("dage_st + ihd"), {}),
    "cav_qconstraint": (
        CAV,
        REVERSIBLE,
        ms.Exponential(),
        {"tie": ties("Intercept", "12 23", "24 34")},
    ),
    "cav_sex": (CAV, REVERSIBLE, ms.Exponential("sex"), {}),
    "cav_sex_constraint": (
        CAV,
        REVERSIBLE,
        ms.Exponential("sex"),
        {"tie": ties("sex", "12 23", "14 24 34", "21 32")},
    ),
    "psor": (
        {"subject": "ptnum", "time": "months"},
        [(1, 2), (2, 3), (3, 4)],
        ms.Exponential("ollwsdrt + hieffusn"),
        {"tie": ties("hieffusn", "12 23 34") + ties("ollwsdrt", "12 23")},
    ),
}
#: From msm: −2 log L, the number of coefficients, and one of those with its standard error.
QUOTED = {
    "cav": (3968.7979, 7, "3->4.log_rate[Intercept]", -1.1827, 0.1285),
    "cav_misc": (3933.7379, 9, "3~2.logit[Intercept]", -2.0397, 0.3881),
    "cav_pci5": (3919.9960, 14, "3->4.log_step[1]", 0.5433, 0.3505),
    "cav_progressive": (2877.0686, 5, "3->4.log_rate[Intercept]", -1.2418, 0.1238),
    "cav_progressive_cov": (2821.2067, 15, "3->4.log_rate[ihd]", -0.4403, 0.2451),
    "cav_qconstraint": (4021.9229, 5, "2->4.log_rate[Intercept]", -1.7814, 0.0946),
    "cav_sex": (3954.7766, 14, "3->4.log_rate[sex]", 0.8811, 0.3667),
    "cav_sex_constraint": (3959.3555, 10, "1->4.log_rate[sex]", 0.3037, 0.2077),
    "psor": (1114.8995, 6, "1->2.log_rate[hieffusn]", 0.4983, 0.1837),
}


def our_name(theirs):
    what, a, b = re.fullmatch(r"(.*)\[(\d)-(\d)\]", theirs).groups()
    special = {"log_q": "log_rate[Intercept]", "timeperiod[5,Inf)": "log_step[1]"}
    if what == "log_odds_e":
        return f"{a}~{b}.logit[Intercept]"
    return f"{a}->{b}.{special.get(what, f'log_rate[{what}]')}"


def rows_of(name):
    if name == "cav_censored":
        return shared("data/cav_censored.csv")
    if name == "psor":  # msm drops a row that lacks a covariate, unless it is a subject's last
        rows = ms.datasets.psor()
        rows = rows[rows["ollwsdrt"].notna() | ~rows["ptnum"].duplicated(keep="last")]
        return rows[rows["ptnum"].duplicated(keep=False)]
    if name.startswith("cav_progressive"):
        rows = ms.datasets.cav(progressive=True).rename(columns={"id": "patient", "years": "time"})
        numbers = {"well": 1, "mild": 2, "severe": 3, "dead": 4}
        return rows.assign(state=rows["state"].map(numbers), dage_st=rows["dage"])
    return pd.read_csv(files("pymc_ms.datasets") / "cav.csv")


@cache
def our_fit(name):
    columns, edges, family, options = FITS[name]
    panel = ms.Panel(rows_of(name), **columns)
    return ms.Model(dict.fromkeys(edges, family), panel, **options).fit_ml()


def both_fits(name):
    return shared(f"reference/msm_{name}.json"), our_fit(name)


def where_identified(peer, fit):
    """Our estimates and standard errors, and msm's."""
    table = fit.summary()
    rows = [e for e in peer["estimates"] if e["se"] < 3 and our_name(e["name"]) in table.index]
    ours = table.loc[[our_name(e["name"]) for e in rows], ["estimate", "sd"]]
    return ours.to_numpy(), [(e["estimate"], e["se"]) for e in rows]


@pytest.mark.filterwarnings("ignore:.*weakly identified")
@pytest.mark.parametrize("name", QUOTED)
def test_against_msms_quoted_figures(name):
    (deviance, size, coefficient, estimate, sd), fit = QUOTED[name], our_fit(name)
    assert fit.converged
    assert (-2 * fit.loglik, fit.edf) == pytest.approx((deviance, size), abs=1e-3)
    ours = fit.summary().loc[coefficient, ["estimate", "sd"]]
    np.testing.assert_allclose(ours, [estimate, sd], rtol=2e-3)


@pytest.mark.filterwarnings("ignore:.*weakly identified")
def test_against_all_of_msms_results():
    for name in FITS:
        peer, fit = both_fits(name)
        assert fit.converged, name
        assert -2 * fit.loglik == pytest.approx(peer["minus2loglik"], abs=1e-3), name
        assert fit.edf == peer["n_free_parameters"], name
        ours, theirs = where_identified(peer, fit)
        assert len(ours) >= fit.edf - 1, name
        np.testing.assert_allclose(ours, theirs, rtol=0.01, err_msg=name)
