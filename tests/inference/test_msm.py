"""Every fit of msm in the reference results, from default starts."""

import re

import numpy as np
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


def our_name(theirs):
    what, a, b = re.fullmatch(r"(.*)\[(\d)-(\d)\]", theirs).groups()
    special = {"log_q": "log_rate[Intercept]", "timeperiod[5,Inf)": "log_step[1]"}
    if what == "log_odds_e":
        return f"{a}~{b}.logit[Intercept]"
    return f"{a}->{b}.{special.get(what, f'log_rate[{what}]')}"


def both_fits(name):
    peer, (columns, edges, family, options) = shared(f"reference/msm_{name}.json"), FITS[name]
    frame = shared("data/" + ("msm_psor_rows_used.csv" if name == "psor" else peer["data"]))
    model = ms.Model(dict.fromkeys(edges, family), ms.Panel(frame, **columns), **options)
    return peer, model.fit_ml()


def where_identified(peer, fit):
    """Our estimates and standard errors, and msm's."""
    table = fit.summary()
    rows = [e for e in peer["estimates"] if e["se"] < 3 and our_name(e["name"]) in table.index]
    ours = table.loc[[our_name(e["name"]) for e in rows], ["estimate", "sd"]]
    return ours.to_numpy(), [(e["estimate"], e["se"]) for e in rows]


@pytest.mark.filterwarnings("ignore:.*weakly identified")
@pytest.mark.parametrize("name", FITS)
def test_against_msm(name):
    peer, fit = both_fits(name)
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(peer["minus2loglik"], abs=1e-3)
    assert fit.edf == peer["n_free_parameters"]
    ours, theirs = where_identified(peer, fit)
    assert len(ours) >= fit.edf - 1
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
