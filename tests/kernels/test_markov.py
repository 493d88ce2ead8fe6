import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import pymc_ms as ms

import ode
from support import assert_gradient, frame_of

EDGES = [(0, 1), (1, 0), (1, 2), (0, 3), (1, 3), (2, 3)]
HISTORIES = [
    [(0.0, 0, 0.0), (1.0, 1, 1.0), (2.5, 0, -1.0), (4.0, 3, 0.0)],
    [(0.0, 0, 0.5), (3.0, 2, 0.5)],
    [(0.3, 1, 1.0), (1.2, 9, 0.0), (2.0, 9, 0.4), (2.2, 1, 0.4), (6.0, 9, 0.0)],
    [(0.0, 1, 0.0), (0.01, 3, 0.0)],
    [(2.0, 2, 0.0), (5.0, 2, 0.0)],
    [(1.0, 0, 0.0)],
]
FRAME = frame_of(*HISTORIES, columns=("time", "state", "x"))
PANEL = ms.Panel(FRAME, exact=[3], state_sets={9: [0, 1, 2]})


def weights(state, _):
    return np.arange(4) < 3 if state == 9 else np.arange(4) == state


def expected(rates, kinks=()):
    return [
        ode.loglik(rows, rates, np.eye(4)[rows[0][1]], [3], weights, kinks) for rows in HISTORIES
    ]


def frozen(rates, cuts=lambda start, end: [(start, start, end)]):
    """``cuts`` gives each piece of a gap as (frozen time, start, end)."""
    totals = []
    for rows in HISTORIES:
        vector = np.eye(4)[rows[0][1]]
        for (start, _, x), (end, state, _) in zip(rows, rows[1:], strict=False):
            for time, a, b in cuts(start, end):
                matrix = ode.generator(rates(time, x), 4)
                vector = vector @ expm(matrix * (b - a))
            vector = (vector @ matrix if state == 3 else vector) * weights(state, x)
        totals.append(np.log(vector.sum()))
    return totals


@pytest.mark.parametrize(
    "rates",
    [
        [0.3, 0.2, 0.5, 0.05, 0.1, 0.4],
        [0.25] * 6,
        [0.2, 0.2, 0.2, 0.3, 0.1, 0.5],  # every state is left at the same rate
        [3e5, 1e6, 0.5, 0.05, 0.1, 0.4],
        [50.0, 1e-9, 3.0, 1e-7, 20.0, 2.0],
    ],
)
def test_constant_rates_equal_eigenvalues_and_stiffness(rates):
    model = ms.Model(dict.fromkeys(EDGES, ms.Exponential()), PANEL)
    wanted = frozen(lambda t, x: dict(zip(EDGES, rates, strict=True)))
    np.testing.assert_allclose(model.loglik(np.log(rates), True), wanted, rtol=0, atol=1e-8)
    assert_gradient(model, np.log(rates), step=1e-3 if max(rates) > 1e3 else 1e-5)


def test_probabilities_far_below_the_smallest_double():
    transitions = {(0, 1): ms.Exponential(900.0), (1, 2): ms.Exponential(700.0)}
    panel = ms.Panel(frame_of([(0, 0), (5, 0)], [(0, 0), (5, 1)]))
    np.testing.assert_allclose(
        ms.Model(transitions, panel).loglik({}, True), [-4500, np.log(4.5) - 3500]
    )


def varying(shape):
    transitions = {
        (0, 1): ms.Weibull(shape, 3.0, ph="x", clock="forward"),
        (1, 0): ms.Gompertz(0.4, clock="forward"),
        (1, 2): ms.Piecewise([1.5, 2.5], 0.3, clock="forward"),
        (0, 3): ms.Exponential(0.05, ph="x:t + I(t**2)"),
        (1, 3): ms.Weibull(scale=6.0, clock="forward"),
        (2, 3): ms.Exponential(),
    }

    def rates(t, x):
        return {
            (0, 1): shape / 3 * (t / 3) ** (shape - 1) * np.exp(0.4 * x),
            (1, 0): 0.4 * np.exp(-0.3 * t),
            (1, 2): 0.3 * (1 if t < 1.5 else 2 if t < 2.5 else 0.5),
            (0, 3): 0.05 * np.exp(0.03 * t**2 + 0.2 * x * t),
            (1, 3): 0.7 / 6 * (t / 6) ** -0.3,
            (2, 3): 0.5,
        }

    return (
        transitions,
        rates,
        [0.4, -0.3, np.log(2), np.log(0.5), 0.03, 0.2, np.log(0.7), np.log(0.5)],
    )


@pytest.mark.filterwarnings("ignore::pymc_ms.DataWarning")
@pytest.mark.usefixtures("either_kernel")
@pytest.mark.parametrize("shape", [0.05, 0.5, 1.4, 6.0])
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_varying_hazards_match_an_ode_solution(shape, tol):
    transitions, rates, values = varying(shape)
    model = ms.Model(transitions, PANEL, tol=tol)
    assert np.abs(model.loglik(values, True) - expected(rates, [1.5, 2.5])).sum() < tol
    assert_gradient(model, values)


def test_the_gradient_where_a_hazard_grows_stiff_within_a_gap():
    families = {(0, 1): ms.Gompertz(clock="forward"), (1, 0): ms.Gompertz(clock="forward")}
    panel = ms.Panel(frame_of([(0, 0), (1, 1), (3, 0)], [(0, 1), (3, 1)]))
    assert_gradient(ms.Model(families, panel), [0.0, 3.0, 0.3, 2.9])


@pytest.mark.parametrize("grid", ["visits", [-1, 0.5, 1.0, 2.5, 5.0]])
def test_frozen_hazards(grid):
    def cuts(start, end):
        times = [start, *(t for t in grid if start < t < end), end]
        return [
            (max(t for t in grid if t <= a), a, b) for a, b in zip(times, times[1:], strict=False)
        ]

    def rates(t, x):
        return {edge: 0.1 * (1 + i) * np.exp(0.2 * t - 0.3 * x) for i, edge in enumerate(EDGES)}

    families = {e: ms.Gompertz(0.1 * (1 + i), ph="x", clock="forward") for i, e in enumerate(EDGES)}
    model = ms.Model(families, PANEL, tie=[["*slope*"], ["*[x]"]], piecewise=grid)
    wanted = frozen(rates) if grid == "visits" else frozen(rates, cuts)
    np.testing.assert_allclose(model.loglik([0.2, -0.3], True), wanted, atol=1e-11)
    assert_gradient(model, [0.2, -0.3])


@pytest.mark.parametrize(
    ("family", "piecewise", "message"),
    [
        (ms.Weibull(), "visits", "Pass clock='forward'"),
        (ms.Weibull(clock="forward"), "visits", "at time 0"),
        (ms.Exponential(), [1, 2], "begins at 1, but follow-up at 0"),
        (ms.Exponential(), "yearly", "None, 'visits' or an array"),
    ],
)
def test_what_cannot_be_frozen(family, piecewise, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(dict.fromkeys(EDGES, family), PANEL, piecewise=piecewise)


@pytest.mark.parametrize("delayed", [True, False])
def test_the_kernels_agree_on_every_kind_of_row(delayed):
    """A Weibull of shape 1 on a reset clock goes to the semi-Markov kernel."""
    histories = [
        [(1, 9, 0, 1), (2, 1, 1, 1), (2.5, 2, 0, 2), (3, 2, 1, 2), (4, 3, 0, 1)],
        [(0.5, 1, 1, 1), (2, 0, 0, 3), (3, 9, 1, 1), (4, 2, 0, 1), (5, 2, 0, 1)],
        [(2, 0, 1, 1)],
    ]
    frame = frame_of(*histories, columns=("time", "state", "x", "kind")).eval("n = subject + 1")
    options = {"obstype": "kind", "origin": 0, "weights": "n", "delayed_entry": delayed}
    panel = ms.Panel(frame, exact=[2, 3], state_sets={9: [0, 1, 2]}, **options)
    values = np.random.default_rng(0).normal(-1, 0.4, (6, 2))
    markov = ms.Model(dict.fromkeys(EDGES, ms.Exponential("x")), panel).loglik_and_grad(
        values.ravel()
    )
    semi = ms.Model(dict.fromkeys(EDGES, ms.Weibull(1, "x")), panel, tol=1e-7).loglik_and_grad(
        -values.ravel()
    )
    np.testing.assert_allclose(np.r_[markov], np.r_[semi[0], -semi[1]], rtol=0, atol=1e-6)


@given(
    st.lists(st.floats(-6, 6), min_size=6, max_size=6), st.floats(0.01, 50), st.floats(1e-4, 1e4)
)
def test_probabilities_sum_to_one_in_any_unit(log_rates, time, unit):
    results = []
    for factor in (1, unit):
        panel = ms.Panel(frame_of(*([(0, 0), (time * factor, end)] for end in range(4))))
        model = ms.Model(dict.fromkeys(EDGES, ms.Exponential()), panel)
        results.append(model.loglik(np.array(log_rates) - np.log(factor), True))
    assert np.exp(results[0]).sum() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("value", [60.0, 800.0])
def test_a_rate_beyond_the_limit_gives_no_likelihood(value):
    model = ms.Model(dict.fromkeys(EDGES, ms.Exponential()), PANEL)
    loglik, gradient = model.loglik_and_grad([value, value, 0, 0, 0, 0])
    assert (loglik, gradient.any()) == (-np.inf, False)
