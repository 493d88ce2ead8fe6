"""A cycle with hazards that are infinite at 0, against a closed form.

Two states alternate, with gamma stays of shapes a and b and one rate. The n-th move is then gamma
too, with the shapes summed, so every probability is a sum of incomplete gamma functions.
"""

import numpy as np
import pytest
from scipy import stats

import pymc_ms as ms

from support import assert_gradient, frame_of

RATE, TIMES = 0.8, np.array([0.01, 0.4, 1.5, 3.0])
SHAPES = [(0.3, 0.6), (0.5, 0.5), (0.9, 0.2), (0.4, 2.5)]


def moves(shapes):
    """The distributions of the times of the moves, with an axis for `TIMES`."""
    return stats.gamma(np.cumsum(np.tile(shapes, 100))[:, None], scale=1 / RATE)


def alternating(terms):
    return terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)


def model_of(ends, tol):
    histories = [[(0.0, "a", "visit"), (time, *end)] for end in ends for time in TIMES]
    panel = ms.Panel(frame_of(*histories, columns=("time", "state", "how")), obstype="how")
    return ms.Model(dict.fromkeys([("a", "b"), ("b", "a")], ms.Gamma()), panel, tol=tol)


def values_of(shapes):
    return np.log([shapes[0], RATE, shapes[1], RATE])


@pytest.mark.parametrize("shapes", SHAPES)
def test_visits_and_exact_entries(shapes):
    model = model_of([("a", "visit"), ("b", "visit"), ("b", "entry")], 1e-5)
    in_b, entering_b = alternating(moves(shapes).cdf(TIMES)), moves(shapes).pdf(TIMES)[::2].sum(0)
    ours = model.loglik(values_of(shapes), pointwise=True)
    assert np.abs(ours - np.log([*(1 - in_b), *in_b, *entering_b])).sum() < 1e-5


def test_gradient():
    assert_gradient(model_of([("a", "visit"), ("b", "entry")], 1e-3), values_of(SHAPES[0]))


@pytest.mark.parametrize("shapes", SHAPES)
def test_occupancy_and_time_in_state(shapes):
    fit, law = model_of([("b", "visit")], 1e-3).at(values_of(shapes)), moves(shapes)
    in_b = fit.occupancy(TIMES).estimate.sel(state="b")[0]
    np.testing.assert_allclose(in_b, alternating(law.cdf(TIMES)), atol=1e-5)
    biased = stats.gamma(law.args[0] + 1, scale=1 / RATE)
    since_each = TIMES * law.cdf(TIMES) - law.mean() * biased.cdf(TIMES)
    ours = [fit.time_in_state(time).estimate.sel(state="b").item() for time in TIMES]
    np.testing.assert_allclose(ours, alternating(since_each), rtol=1e-5)
