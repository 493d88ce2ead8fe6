"""Whole distributions of histories on several graphs: against simulation, and summing to 1."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_ms as ms

from support import assert_gradient, frame_of
from weibull_paths import illness_death, simulate

#: Appendices B to D of Aastveit, Cunen and Hjort.
GRAPHS = {
    "B": [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)],
    "C": [(0, 1), (1, 2), (2, 3)],
    "D": [(0, 1), (0, 3), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4)],
}
VISITS = (0.0, 1.0, 2.5, 5.0)


def laws_for(edges):
    shapes, scales = (1.6, 0.7, 1.1, 0.5, 2.5, 0.9, 1.3), (2.0, 4.0, 2.5, 3.0, 2.2, 5.0, 1.5)
    return dict(zip(edges, zip(shapes, scales, strict=True), strict=False))


def model_of(laws, histories, **options):
    transitions = {edge: ms.Weibull(*law) for edge, law in laws.items()}
    return ms.Model(transitions, ms.Panel(frame_of(*histories), **options), tol=1e-7)


def all_sequences(edges, length, start=0):
    """Every sequence of states that visits can show, ending early at absorption."""
    graph, sequences = nx.DiGraph(edges), [(start,)]
    for _ in range(length - 1):
        sequences = [
            (*seen, *more)
            for seen in sequences
            for more in (
                [(state,) for state in {seen[-1], *nx.descendants(graph, seen[-1])}]
                if graph.out_degree(seen[-1])
                else [()]
            )
        ]
    return sequences


def probabilities(laws, sequences):
    histories = [list(zip(VISITS, states, strict=False)) for states in sequences]
    return np.exp(model_of(laws, histories).loglik({}, pointwise=True))


@pytest.mark.parametrize("name", GRAPHS)
def test_probabilities_match_simulated_frequencies(name):
    laws, size = laws_for(GRAPHS[name]), 40_000
    sequences = all_sequences(GRAPHS[name], len(VISITS))
    counts = simulate(laws, VISITS, size, seed=1).groupby("subject")["state"].agg(tuple)
    observed = counts.value_counts().to_dict()
    expected = size * probabilities(laws, sequences)
    assert set(observed) <= set(sequences)
    assert expected.sum() == pytest.approx(size, rel=1e-7)
    z = (np.array([observed.get(s, 0) for s in sequences]) - expected) / np.sqrt(expected)
    assert stats.chi2.sf(z @ z, len(z) - 1) > 0.01


@pytest.mark.parametrize("name", GRAPHS)
def test_exact_densities_integrate_to_the_interval_probabilities(name):
    laws = {edge: (shape + 1, scale) for edge, (shape, scale) in laws_for(GRAPHS[name]).items()}
    last, (nodes, weights) = max(max(GRAPHS[name])), np.polynomial.legendre.leggauss(60)
    begun = [(0, 0), (1, 1)]
    exact = model_of(laws, [[*begun, (2 + node, last)] for node in nodes], exact=[last])
    interval = model_of(laws, [[*begun, (3, last)]])
    integral = weights @ np.exp(exact.loglik({}, pointwise=True))
    assert np.log(integral) == pytest.approx(interval.loglik({}), abs=1e-6)


@st.composite
def acyclic_laws(draw):
    pairs = [(a, b) for a, b in product(range(5), repeat=2) if a < b]
    edges = draw(st.lists(st.sampled_from(pairs), min_size=1, max_size=7, unique=True))
    return {edge: (draw(st.floats(0.3, 3)), draw(st.floats(1.5, 8))) for edge in edges}


@given(acyclic_laws())
def test_probabilities_sum_to_one_from_each_initial_state(laws):
    for start in {a for a, _ in laws} - {b for _, b in laws}:
        sequences = all_sequences(list(laws), 3, start)
        assert probabilities(laws, sequences).sum() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("name", GRAPHS)
def test_gradient(name):
    laws = laws_for(GRAPHS[name])
    panel = ms.Panel(simulate(laws, VISITS, 60, seed=2))
    assert_gradient(
        ms.Model(dict.fromkeys(laws, ms.Weibull()), panel), np.log([*laws.values()]).ravel()
    )


FRAME = illness_death(30, seed=3)


@given(st.randoms(), st.permutations(["a", 7, "relapse/death"]), st.floats(-8, 18))
def test_row_order_labels_and_the_unit_of_time_change_nothing(random, labels, log_unit):
    def loglik(frame, names, unit):
        edges = [(names[a], names[b]) for a, b in [(0, 1), (0, 2), (1, 2)]]
        transitions = {
            e: ms.Weibull(k, 4 * unit) for e, k in zip(edges, (1.4, 0.9, 0.6), strict=True)
        }
        frame = frame.assign(state=[names[s] for s in frame["state"]], time=frame["time"] * unit)
        panel = ms.Panel(frame, exact=[names[2]])
        terms = ms.Model(transitions, panel, tol=1e-7).loglik({}, pointwise=True)
        return terms[np.argsort(panel.subjects)]

    shuffled = FRAME.iloc[random.sample(range(len(FRAME)), len(FRAME))]
    died = FRAME.groupby("subject")["state"].max() == 2
    changed = loglik(shuffled, labels, np.exp(log_unit)) + log_unit * died
    np.testing.assert_allclose(changed, loglik(FRAME, [0, 1, 2], 1.0), rtol=0, atol=2e-7)


def test_a_long_history_does_not_underflow():
    model = model_of({(0, 1): (1.0, 1.0), (1, 2): (1.0, 0.5)}, [[(0, 0), (2000, 0), (2001, 1)]])
    assert model.loglik({}) == pytest.approx(-2000 + np.log(np.exp(-1) - np.exp(-2)), abs=1e-7)
