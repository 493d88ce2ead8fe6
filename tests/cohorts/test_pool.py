"""``ms.pool`` against Rubin's rules by hand."""

import numpy as np
import pytest
from scipy import stats

import pymc_ms as ms

from cohorts.survival import model_of, people

WHOLE = people(200, 4)
TABLES = [
    WHOLE.assign(bmi=WHOLE["bmi"].mask(WHOLE["subject"] < 80, people(200, 10 + k)["bmi"]))
    for k in range(4)
]


@pytest.fixture(scope="module")
def fits():
    return [
        model_of(own.sample(frac=1, random_state=k), "bmi").fit_ml() for k, own in enumerate(TABLES)
    ]


def test_rubin_s_rules(fits):
    pooled, estimates = ms.pool(fits), np.array([fit.estimates for fit in fits])
    within, between = np.mean([fit.cov for fit in fits], axis=0), 1.25 * np.cov(estimates.T)
    np.testing.assert_allclose(pooled.estimates, estimates.mean(axis=0))
    np.testing.assert_allclose(pooled.cov, within + between)
    total = np.diag(within + between)
    reach = stats.t.ppf(0.975, 3 / (np.diag(between) / total) ** 2) * np.sqrt(total)
    np.testing.assert_allclose(pooled.summary()["upper"], estimates.mean(axis=0) + reach)
    logs = np.log(pooled.hazard([1], {"bmi": [40]}).draws)
    assert logs.var().item() == pytest.approx([1, 40] @ (within + between) @ [1, 40], rel=0.12)
    assert "Rubin" in repr(pooled)


def test_an_average_is_over_all_the_data_sets_and_is_saved(fits, tmp_path):
    (pooled := ms.pool(fits)).save(tmp_path / "fit.nc")
    a, b = pooled.estimates
    expected = np.mean([np.exp(-2 * np.exp(a + b * own["bmi"])) for own in TABLES])
    for own in (pooled, ms.load(tmp_path / "fit.nc")):
        assert own.survival([2]).estimate.item() == pytest.approx(expected)
        assert own.summary().equals(pooled.summary())
        for call in (own.goodness_of_fit, own.simulate, own.sample_paths, lambda: own.aic):  # noqa: B023
            with pytest.raises(ms.ModelError, match="not offered for a pooled fit"):
                call()


def test_posteriors_are_stacked():
    fits = [
        model_of(own, "bmi").sample(500, random_seed=1, progressbar=False) for own in TABLES[:2]
    ]
    pooled = ms.pool(fits)
    draws = np.concatenate([fit.idata.posterior["a->b.log_rate"] for fit in fits])
    np.testing.assert_array_equal(pooled.idata.posterior["a->b.log_rate"], draws)
    np.testing.assert_allclose(pooled.summary()["sd"], draws.std(axis=(0, 1), ddof=1))
    assert pooled.converged


def test_refusals(fits):
    for others, message in [
        (fits[:1], "two or more"),
        ([fits[0], model_of(WHOLE, "bmi").fit_map()], "not fitted in the same way"),
        ([fits[0], model_of(WHOLE, "z").fit_ml()], "not of the same model"),
        ([fits[0], model_of(WHOLE[1:], "bmi").fit_ml()], "not to the same subjects"),
        ([model_of(own, "scale(bmi)").fit_ml() for own in TABLES[:2]], "learns a centre"),
    ]:
        with pytest.raises(ms.ModelError, match=message):
            ms.pool(others)
