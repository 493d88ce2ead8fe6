import numpy as np
import pytest
from scipy import stats

import pymc_ms as ms

from support import assert_gradient, frame_of

EDGES = [(state, state + 1) for state in range(9)]


@pytest.mark.parametrize(
    "shapes", [np.linspace(0.5, 0.9, 9), [0.5, 4, 1, 0.7, 2, 3, 0.6, 1.5, 2.5], [0.1] * 9]
)
@pytest.mark.parametrize("time", [2.0, 12.0])
def test_ten_states_in_one_gap_match_gamma_closed_forms(shapes, time):
    transitions = {edge: ms.Gamma(shape, 1.3) for edge, shape in zip(EDGES, shapes, strict=True)}
    total = stats.gamma(np.cumsum(shapes), scale=1 / 1.3)
    below, above = np.r_[1, total.cdf(time), 0], np.r_[0, total.sf(time), 1]
    expected = np.log(np.where(below[1:] < 0.5, -np.diff(below), np.diff(above)))
    frame = frame_of(*([(0, 0), (time, state)] for state in range(10)))
    actual = ms.Model(transitions, ms.Panel(frame), tol=1e-5).loglik({}, pointwise=True)
    assert np.abs(actual - expected).sum() < 1e-5
    exact = ms.Model(transitions, ms.Panel(frame[-2:], exact=[9]), tol=1e-5)
    assert exact.loglik({}) == pytest.approx(total.logpdf(time)[-1], abs=1e-5)


def test_gradient():
    model = ms.Model(dict.fromkeys(EDGES, ms.Gamma()), ms.Panel(frame_of([(0, 0), (6, 8)])))
    assert_gradient(model, 0.4 * np.random.default_rng(0).normal(size=18))


def test_the_steps_follow_the_edges_and_not_the_paths():
    """Twenty diamonds in a row have 80 edges and a million paths."""
    edges = [
        edge
        for i in range(20)
        for side in "ab"
        for edge in [(i, f"{side}{i}"), (f"{side}{i}", i + 1)]
    ]
    panel = ms.Panel(frame_of([(0, 0), (30, 20)]), exact=[20])
    transitions = {(a, b): ms.Gompertz(2.0 if isinstance(a, str) else 1.0, 0.0) for a, b in edges}
    model = ms.Model(transitions, panel, tol=1e-5)
    assert model.loglik({}) == pytest.approx(stats.gamma(40, scale=0.5).logpdf(30), abs=1e-5)
    assert len(model._objective.likelihood.plan.steps) < 7 * len(edges)
