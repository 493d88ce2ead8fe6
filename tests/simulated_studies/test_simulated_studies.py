"""A quick sample of the random studies. validation/random_studies.py runs a long one."""

import numpy as np
import pytest
from scipy import linalg
from simulated_studies import simulator
from simulated_studies.audit import audit, difference
from simulated_studies.generator import Study
from simulated_studies.hazards import CUMULATIVE, Predictor, Transition
from simulated_studies.questions import mean


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 6, 7])
def test_a_random_study(seed):
    faults, answers = audit(seed)
    assert faults == [], Study(seed)
    assert len(answers) > 15


def test_an_average_under_prompted_visits_has_those_who_died_before_their_first_visit():
    faults, answers = audit(1, only="next_state of the average")
    assert (Study(1).options.entry, Study(1).options.prompted) == ("outcome", True)
    assert (faults, len(answers)) == ([], 1)


def test_an_average_under_markers_reads_the_first_state_s_formula_at_the_origin():
    faults, answers = audit(39, only="occupancy of the average")
    assert (Study(39).options.first, Study(39).options.marker) == ("formula", True)
    assert (faults, len(answers)) == ([], 1)


def test_branching_with_a_covariate_that_grows():
    faults, answers = audit(73, "hazard")
    assert faults == []
    assert answers


def test_a_wrong_hazard_is_found(monkeypatch):
    monkeypatch.setitem(CUMULATIVE, "Exponential", lambda t, rate: 1.15 * rate * t)
    seed = next(
        s for s in range(99) if Study(s, graph="survival").transitions[0].family == "Exponential"
    )
    faults, _ = audit(seed, "of profile", graph="survival")
    assert any(fault.startswith("occupancy of profile: got") for fault in faults)


def test_the_simulator_against_a_matrix_exponential():
    rates = np.array([[-0.7, 0.5, 0.2], [0.3, -0.9, 0.6], [0, 0, 0]])
    transitions = [
        Transition(
            a, b, "Exponential", "reset", {"rate": Predictor(np.log(rates[a, b]))}, Predictor()
        )
        for a, b in np.argwhere(rates > 0)
    ]
    people = Study(0).people[np.zeros(50_000, int)]
    paths = simulator.simulate(transitions, people, 0, 0.0, 2.0, 0.25, np.random.default_rng(0))
    shares, limits = mean([paths.state_at(2.0) == state for state in range(3)])
    assert difference(shares, linalg.expm(2 * rates)[0], limits) is None
