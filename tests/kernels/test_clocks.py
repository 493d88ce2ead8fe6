"""Mixed clocks, entry times, delayed entry and changing covariates, against SciPy's quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

import pymc_ms as ms

from support import assert_gradient, frame_of

TRANSITIONS = {
    (0, 1): ms.Weibull(ph="x"),
    (0, 2): ms.Gompertz(clock="forward"),
    (1, 2): ms.Weibull(scale="x", ph="entry_time + x:entry_time"),
    (1, 3): ms.Weibull(clock="forward", ph="x"),
}
VALUES = [
    *(np.log(0.8), np.log(4), 0.5),
    *(np.log(0.08), -0.2),
    *(np.log(0.7), np.log(3), 0.3, -0.15, 0.1),
    *(np.log(1.6), np.log(7), -0.4),
]


def hazards(state, entry, time, x):
    """(H, h) of each transition out of a state, as if x had always had this value."""

    def weibull(shape, scale, t, log_ratio):
        cumulative = (t / scale) ** shape * np.exp(log_ratio)
        return cumulative, shape * cumulative / t if t else 0.0

    if state == 0:
        gompertz = 0.08 * np.expm1(-0.2 * time) / -0.2, 0.08 * np.exp(-0.2 * time)
        return {1: weibull(0.8, 4, time - entry, 0.5 * x), 2: gompertz}
    return {
        2: weibull(0.7, 3 * np.exp(0.3 * x), time - entry, (0.1 * x - 0.15) * entry),
        3: weibull(1.6, 7, time, -0.4 * x),
    }


def sojourn(rows, state, entry, time, then=None):
    """The density of leaving for ``then`` at ``time``, or the probability of staying."""
    edges = [-np.inf, *(row[0] for row in rows[1:-1]), np.inf]
    lost, rate = 0.0, 1.0
    for low, high, (*_, x) in zip(edges, edges[1:], rows, strict=False):
        low, high = max(low, entry), min(high, time)
        if low < high:
            before, after = (hazards(state, entry, t, x) for t in (low, high))
            lost += sum(after[to][0] - before[to][0] for to in after)
            rate = after[then][1] if then else 1.0
    return rate * np.exp(-lost)


def probability(rows, origin, upto=None):
    seen = rows[:upto]
    (end, last, _), times = seen[-1], [origin, *(row[0] for row in seen)]
    then = last if last in (2, 3) else None
    healthy = max([origin, *(time for time, state, _ in seen if state == 0)])
    ill = min([end, *(time for time, state, _ in seen if state == 1)])
    cuts = [time for time in times if healthy <= time <= ill]

    def through_illness(onset):
        return sojourn(rows, 0, origin, onset, 1) * sojourn(rows, 1, onset, end, then)

    total = sum(
        quad(through_illness, a, b, epsabs=1e-11, limit=200)[0]
        for a, b in zip(cuts, cuts[1:], strict=False)
    )
    if last != 3 and all(state != 1 for _, state, _ in seen):
        total += sojourn(rows, 0, origin, end, then)
    return total


HISTORIES = [
    [(1.0, 0, 0.0), (2.0, 0, 1.0), (3.5, 1, -1.0), (4.0, 1, 0.5), (6.0, 2, 9.0)],
    [(1.5, 0, 1.0), (2.0, 9, 0.0), (3.0, 9, 2.0), (5.0, 2, 0.0)],
    [(2.0, 1, 0.3), (4.0, 1, 1.0), (4.5, 3, 0.0)],
    [(1.0, 9, 0.3), (4.0, 9, 0.3)],
    [(1.0, 0, 0.0), *((1 + t / 3, 9, np.sin(t)) for t in range(1, 14)), (7.0, 2, 0.0)],
]


def model_of(histories=HISTORIES, tol=1e-7, **options):
    frame = frame_of(*histories, columns=("time", "state", "x")).eval("copies = 1 + subject % 3")
    panel = ms.Panel(frame, exact=[2, 3], state_sets={9: [0, 1]}, **options)
    return ms.Model(TRANSITIONS, panel, tol=tol)


@pytest.mark.parametrize("origin", [0.0, 0.6])
@pytest.mark.parametrize("delayed", [True, False])
def test_against_quadrature(origin, delayed):
    expected = [
        np.log(probability(rows, origin) / (probability(rows, origin, 1) if delayed else 1))
        for rows in HISTORIES
    ]
    model = model_of(origin=origin, delayed_entry=delayed)
    np.testing.assert_allclose(model.loglik(VALUES, True), expected, rtol=0, atol=1e-7)
    assert_gradient(model_of(tol=1e-3, origin=origin, delayed_entry=delayed), VALUES)


def test_weights_count_as_copies():
    copies = [rows for index, rows in enumerate(HISTORIES) for _ in range(1 + index % 3)]
    weighted = model_of(origin=0, weights="copies").loglik_and_grad(VALUES)
    copied = model_of(copies, origin=0).loglik_and_grad(VALUES)
    np.testing.assert_allclose(np.r_[weighted], np.r_[copied], rtol=0, atol=1e-6)


@pytest.mark.parametrize("formula", ["np.log(entry_time)", "I(entry_time**2)"])
def test_entry_time_must_be_linear(formula):
    panel = ms.Panel(frame_of([(0, 0), (1, 1)]))
    with pytest.raises(ms.ModelError, match="linearly"):
        ms.Model({(0, 1): ms.Weibull(ph=formula)}, panel)
