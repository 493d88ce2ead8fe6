import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import pymc_ms as ms

from studies import KIDNEY, KIDNEY_BRANCHING, KIDNEY_TRUTH, kidney
from support import shared


def test_semimarkov_on_asthma():
    peer, spells = shared("reference/semimarkov_asthma.json"), shared("data/asthma.csv")
    names = {"from_state": "state.h", "to_state": "state.j", "duration": "time"}
    edges = [(a, b) for a in (1, 2, 3) for b in (1, 2, 3) if a != b]
    with pytest.warns(ms.DataWarning, match="first seen in a later state"):
        model = ms.Model(
            dict.fromkeys(edges, ms.Weibull()),
            ms.Panel.from_intervals(spells, "id", **names),
            branching=dict.fromkeys((1, 2, 3), "1"),
        )
    assert model.fit_ml().loglik == pytest.approx(-1152.6743, abs=1e-3)  # which the peer misses
    fit = model.fit_ml(starts=1)
    assert fit.loglik == pytest.approx(-1178.8862, abs=1e-4)
    for entry in peer["estimates"]:
        kind, (a, b) = entry["name"].split("_")
        name = {"sigma": "log_scale", "nu": "log_shape", "P": "logit"}[kind]
        value = (expit if kind == "P" else np.exp)(fit.estimates[f"{a}->{b}.{name}[Intercept]"])
        assert value == pytest.approx(entry["polished_estimate"], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*weakly identified")
def test_data_from_fouchers_tables_give_his_coefficients_back():
    model = ms.Model(KIDNEY, kidney(seed=1, size=3000), branching=KIDNEY_BRANCHING)
    fit = model.fit_ml()  # one start often ends at a lower optimum
    assert fit.converged
    assert ((fit.estimates - KIDNEY_TRUTH).abs() < 3 * fit.summary()["sd"]).all()
    assert (
        0 < 2 * (fit.loglik - model.loglik(KIDNEY_TRUTH)) < stats.chi2.ppf(0.999, len(KIDNEY_TRUTH))
    )
