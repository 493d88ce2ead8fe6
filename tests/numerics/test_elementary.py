import numba
import numpy as np
import pytest

from pymc_ms._numerics import elementary
from pymc_ms._numerics.lanes import WIDTH, load, store


def apply(function, values):
    @numba.njit
    def loop(array):
        for i in range(0, len(array), WIDTH):
            store(array, i, function(load(array, i)))
        return array

    return loop(np.array(values, float))


SMALL = np.geomspace(1e-300, 1, 4000)


@pytest.mark.parametrize(
    ("function", "truth", "values"),
    [
        (elementary.exp, np.exp, np.linspace(-660, 455, 40000)),
        (elementary.expm1, np.expm1, np.r_[SMALL, -SMALL, np.linspace(-40, 40, 4000)]),
        (elementary.log, np.log, np.r_[SMALL, 1 / SMALL, np.linspace(0.5, 2, 4000)]),
        (elementary.log1p_unit, np.log1p, np.r_[SMALL, np.linspace(0, 1, 4000)]),
    ],
)
def test_matches_numpy(function, truth, values):
    np.testing.assert_allclose(apply(function, values), truth(values), rtol=1e-15, atol=0)


def test_exp_saturates_and_keeps_nan():
    result = apply(elementary.exp, [-np.inf, -1e3, np.inf, np.nan])
    np.testing.assert_allclose(result, [0, 0, np.exp(460), np.nan])


def test_log_keeps_nan():
    assert np.isnan(apply(elementary.log, [np.nan, np.inf, np.nan, np.inf])).all()
