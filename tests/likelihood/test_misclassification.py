from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

import pymc_ms as ms

import nested
import ode
from support import assert_gradient, frame_of

RATES = {(0, 1): 0.3, (1, 2): 0.4, (0, 3): 0.05, (1, 3): 0.1, (2, 3): 0.5}
TRANSITIONS = {edge: ms.Exponential(rate) for edge, rate in RATES.items()}
ERRORS = {(0, 1): "x", (1, 0): "1", (1, 2): "x", (2, 1): "1"}
LOGITS = [-2.0, 0.5, -1.0, -1.5, -0.4, -1.2]
HISTORIES = [
    [(0.0, 0, 0.0), (1.0, 1, 1.0), (2.0, 0, -1.0), (3.0, 2, 2.0)],
    [(0.0, 1, 0.5), (1.0, 9, 0.0), (2.0, 0, 0.0), (3.5, 3, 1.0)],
    [(0.0, 2, 1.0), (1.0, 1, 0.3)],
    [(0.0, 1, -1.0)],
]


def weights(seen, x):
    """The probability of a reading, by true state. Code 9 is a reading of 1 or 2."""
    no = -np.inf
    logits = [
        [0, -2 + 0.5 * x, no, no],
        [-1, 0, -1.5 - 0.4 * x, no],
        [no, -1.2, 0, no],
        [no, no, no, 0],
    ]
    return softmax(logits, axis=1)[:, [1, 2] if seen == 9 else [seen]].sum(axis=1)


def model_of(histories=HISTORIES, transitions=TRANSITIONS, panel=None, **options):
    frame = frame_of(*histories, columns=("time", "state", "x")).eval("sure = time == 1")
    panel = ms.Panel(frame, exact=[3], state_sets={9: [1, 2]}, **panel or {})
    return ms.Model(transitions, panel, **{"misclassification": ERRORS, "tol": 1e-8, **options})


def oracle(rows, vector):
    return ode.loglik(rows, lambda t, x: RATES, vector, [3], weights)


@pytest.mark.usefixtures("either_kernel")
class TestBothKernels:
    def test_first_rows_are_true_by_default(self):
        histories = [rows for rows in HISTORIES if rows[0][1] != 1 or len(rows) == 1]
        wanted = [oracle(rows, np.eye(4)[rows[0][1]]) for rows in histories]
        np.testing.assert_allclose(model_of(histories).loglik(LOGITS, True), wanted, atol=1e-8)

    @pytest.mark.parametrize(
        ("initial", "values", "odds"),
        [
            ({0: 0.6, 1: 0.3, 2: 0.1}, [], lambda x: [6, 3, 1, 0]),
            ([0.5, 0.5, 0, 0], [], lambda x: [1, 1, 0, 0]),
            ("estimate", [-1, -2], lambda x: [1, np.exp(-1), np.exp(-2), 0]),
            ({1: "x"}, [0.2, 0.7], lambda x: [1, np.exp(0.2 + 0.7 * x), 0, 0]),
        ],
    )
    def test_initial_probabilities(self, initial, values, odds):
        starts = [
            np.divide(odds(r[0][2]), np.sum(odds(r[0][2]))) * weights(*r[0][1:]) for r in HISTORIES
        ]
        wanted = [oracle(*pair) for pair in zip(HISTORIES, starts, strict=True)]
        np.testing.assert_allclose(
            model_of(initial=initial).loglik(LOGITS + values, True), wanted, atol=1e-8
        )
        assert_gradient(model_of(initial=initial, tol=1e-3), LOGITS + values)

    def test_delayed_entry_is_conditional_on_the_first_reading(self):
        histories = [[(time + 2, *rest) for time, *rest in rows] for rows in HISTORIES]
        before = ode.advance(np.array([0.7, 0.3, 0, 0]), lambda t: RATES, 0, 2)
        starts = [before * weights(*rows[0][1:]) for rows in histories]
        wanted = [
            oracle(rows, start / start.sum()) for rows, start in zip(histories, starts, strict=True)
        ]
        options = {"panel": {"origin": 0}, "initial": {0: 0.7, 1: 0.3}}
        np.testing.assert_allclose(
            model_of(histories, **options).loglik(LOGITS, True), wanted, atol=1e-8
        )
        assert_gradient(model_of(histories, tol=1e-3, **options), LOGITS)

    def test_a_verified_row_is_true(self):
        rows = HISTORIES[0]
        wanted = ode.loglik(rows[:2], lambda t, x: RATES, np.eye(4)[0]) + oracle(
            rows[1:], np.eye(4)[1]
        )
        actual = model_of([rows], panel={"verified": "sure"}).loglik(LOGITS)
        assert actual == pytest.approx(wanted, abs=1e-8)


def test_a_semi_markov_model_sums_over_the_true_states():
    laws = dict(zip(RATES, [(1.5, 3), (0.7, 2), (1, 15), (1.2, 8), (0.8, 2)], strict=True))
    transitions = {edge: ms.Weibull(*law) for edge, law in laws.items()}
    functions = nested.competing({edge: nested.weibull(*law) for edge, law in laws.items()})
    rows = [(0.0, 0, 0.0), (1.0, 1, 1.0), (2.0, 0, -1.0), (3.0, 3, 0.0)]
    wanted = sum(
        weights(1, 1.0)[a]
        * weights(0, -1.0)[b]
        * nested.probability([(1, a), (2, b), (3, 3)], *functions, laws)
        for a, b in product(range(2), repeat=2)
        if a <= b
    )
    assert model_of([rows], transitions).loglik(LOGITS) == pytest.approx(np.log(wanted), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"initial": {0: 1.0}},
            ms.DataError,
            r"Subject 2 starts in a state to which initial= .*row 8",
        ),
        ({"initial": {0: 0.5, 1: 0.4}}, ms.ModelError, "sum to 1"),
        ({"misclassification": {(2, 3): "1"}}, ms.DataError, "is in exact="),
        (
            {"misclassification": {(2, 7): "1"}},
            ms.ModelError,
            "7 in misclassification= is not a state",
        ),
        ({"misclassification": {(1, 0): 0.6, (1, 2): 0.6}}, ms.ModelError, "sum to less than 1"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        model_of(**options)
