import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_ms as ms

from phases import PhaseChain
from support import assert_gradient, frame_of

LAWS = {
    ("well", "ill"): (2, 1.1),
    ("well", "dead"): (2, 0.15),
    ("ill", "well"): (3, 2.4),
    ("ill", "worse"): (2, 0.9),
    ("ill", "dead"): (1, 0.1),
    ("worse", "ill"): (1, 0.8),
    ("worse", "dead"): (2, 0.7),
}
VALUES = np.log(list(LAWS.values())).ravel()
SETS = {"alive": ["well", "ill", "worse"], "sick": ["ill", "worse"], "?": ["well", "dead"]}
CHAIN = PhaseChain(LAWS)


def model_of(histories, tol=1e-5, **options):
    columns = ("time", "state", "obstype")[: len(histories[0][0])]
    frame = frame_of(*histories, columns=columns)
    obstype = "obstype" if "obstype" in frame else None
    panel = ms.Panel(frame, **{"state_sets": SETS, "obstype": obstype, "origin": 0, **options})
    return ms.Model(dict.fromkeys(LAWS, ms.Gamma()), panel, tol=tol)


def random_history(rng, labels, size, last):
    times = np.cumsum(rng.uniform(0.1, 2.5, size))
    return [(0.0, "well"), *zip(times, [*rng.choice(labels, size - 1), last], strict=True)]


@pytest.mark.parametrize("exact", [["dead"], []])
def test_erlang_cycles_with_death_and_state_sets_match_the_phase_chain(exact):
    rng, labels = np.random.default_rng(3), ["well", "ill", "worse", "alive", "sick"]
    ends = [*labels, "dead", "dead", "?"]
    histories = [random_history(rng, labels, 1 + i % 6, last) for i, last in enumerate(ends * 2)]
    model = model_of(histories, exact=exact)
    expected = [CHAIN.loglik(rows, exact, SETS) for rows in histories]
    assert np.abs(model.loglik(VALUES, pointwise=True) - expected).sum() < 1e-5
    assert_gradient(model_of(histories[4:8], 1e-3, exact=exact), VALUES)


@pytest.mark.parametrize("labels", [["well"], ["alive"], ["well", "well", "well", "alive", "ill"]])
def test_sixty_visits(labels):
    history = random_history(np.random.default_rng(1), labels, 60, "dead")
    actual = model_of([history], exact=["dead"]).loglik(VALUES)
    assert actual == pytest.approx(CHAIN.loglik(history, ["dead"], SETS), abs=1e-5)


def test_the_steps_grow_linearly_with_the_visits():
    def steps(visits):
        model = model_of([[(time, "alive" if time else "well") for time in range(visits)]])
        return len(model._objective.likelihood.plan.steps)

    assert steps(240) < 4.3 * steps(60)


def test_gradient_through_merged_gaps():
    history = random_history(np.random.default_rng(1), ["ill", "ill", "sick"], 13, "dead")
    assert_gradient(model_of([history], 1e-3, exact=["dead"]), VALUES)


def test_watched_in_hospital_and_then_at_visits():
    histories = [
        [
            (0.0, "well", "visit"),
            (0.7, "ill", "continuous"),
            (1.1, "ill", "continuous"),
            (1.9, "worse", "continuous"),
            (3.0, "ill", "visit"),
            (4.2, "well", "entry"),
            (5.0, "alive", "visit"),
        ],
        [(0.0, "well", "visit"), (2.0, "ill", "visit"), (2.6, "well", "continuous")],
        [(0.0, "well", "visit"), (2.0, "well", "entry")],
    ]
    expected = [CHAIN.loglik(rows, (), SETS) for rows in histories]
    np.testing.assert_allclose(model_of(histories).loglik(VALUES, True), expected, atol=1e-5)
    assert_gradient(model_of(histories, 1e-3), VALUES)


def test_an_exact_transient_state_is_never_passed_unseen():
    histories = [
        [(0, "well"), (3, "well"), (4.5, "worse"), (5, "worse"), (7, "ill"), (8, "worse")],
        [(0, "well"), (4, "ill"), (6, "dead")],
    ]
    exact = ["worse", "dead"]
    expected = [CHAIN.loglik(rows, exact) for rows in histories]
    actual = model_of(histories, exact=exact).loglik(VALUES, True)
    np.testing.assert_allclose(actual, expected, atol=1e-5)


@pytest.mark.parametrize("first", ["well", "worse", "sick"])
def test_delayed_entry_in_any_state(first):
    rows = [(2.5, first), (3.0, "ill"), (4.4, "dead")]
    joint, entry = (CHAIN.loglik([(0, "well"), *r], ["dead"], SETS) for r in (rows, rows[:1]))
    assert model_of([rows], exact=["dead"]).loglik(VALUES) == pytest.approx(joint - entry, abs=1e-5)
    outcome = model_of([rows], exact=["dead"], delayed_entry=False)
    assert outcome.loglik(VALUES) == pytest.approx(joint, abs=1e-5)
    assert_gradient(model_of([rows], 1e-3, exact=["dead"]), VALUES)


@given(st.lists(st.floats(0.4, 3.0), min_size=3, max_size=3), st.integers(1, 8))
def test_probabilities_sum_to_one_and_unknown_rows_change_nothing(shapes, n_unknown):
    transitions = {
        (0, 1): ms.Weibull(shapes[0], 2.0),
        (1, 0): ms.Gamma(shapes[1], 0.7, clock="forward"),
        (1, 2): ms.GenWeibull(shapes[2], 3.0, 2.0),
        (0, 2): ms.Gompertz(0.1, -0.2),
    }
    unknown = [(time, 9) for time in np.linspace(0, 3, n_unknown + 2)[1:-1]]
    histories = [[(0, 0), *between, (3, end)] for between in ([], unknown) for end in range(3)]
    panel = ms.Panel(frame_of(*histories), state_sets={9: [0, 1, 2]})
    direct, cut = ms.Model(transitions, panel, tol=1e-5).loglik({}, True).reshape(2, 3)
    assert np.exp(direct).sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(cut, direct, atol=1e-5)


def test_too_many_unseen_moves_are_refused():
    transitions = dict.fromkeys([(0, 1), (1, 0)], ms.Weibull(1.0, 0.002))
    model = ms.Model(transitions, ms.Panel(frame_of([(0, 0), (0.001, 0), (5, 1)])))
    with pytest.raises(ms.ModelError, match="subject 0 .* 64 times .* times 0.001 and 5"):
        model.loglik({})
