import numpy as np
import pytest

import pymc_ms as ms

from support import frame_of

CHAIN = {("well", "ill"): ms.Exponential(0.5), ("ill", "dead"): ms.Exponential(0.25)}


def loglik(*histories, transitions=CHAIN, **options):
    model = ms.Model(transitions, ms.Panel(frame_of(*histories), **options), tol=1e-9)
    return model.loglik({}, pointwise=True)


def test_a_forbidden_move_names_the_subject_times_states_and_the_others():
    back = [(0, "well"), (1, "ill"), (2.5, "well")]
    message = r"Subject 1 .*'ill' at time 1 \(row 3\), then 'well' at time 2.5 \(row 4\).*1 more"
    with pytest.raises(ms.DataError, match=message):
        loglik([(0, "well"), (1, "well")], back, back)


def test_a_live_state_after_death():
    with pytest.raises(ms.DataError, match="absorbing"):
        loglik([(0, "well"), (1, "dead"), (2, "ill")])


def test_repeats_of_an_absorbing_state_are_ignored_with_a_warning():
    history = [(0, "well"), (1, "dead")]
    with pytest.warns(ms.DataWarning, match="Ignored 2 rows"):
        repeated = loglik([*history, (2, "dead"), (3, "dead")], exact=["dead"])
    assert repeated == loglik(history, exact="dead")


def test_a_single_row_adds_nothing():
    terms = loglik([(0, "well")], [(0, "well"), (2, "well")], [(0, "dead")], exact=["dead"])
    np.testing.assert_allclose(terms, [0, -1, 0], atol=1e-14)


def test_only_single_rows():
    with pytest.raises(ms.DataError, match="No subject has two rows"):
        loglik([(0, "well")], [(0, "ill")])


def test_labels_that_are_spelt_alike_are_matched():
    assert loglik([(0, "Well"), (1, "ill ")]) == loglik([(0, "well"), (1, "ill")])
    numbered = {(1, 2): ms.Exponential(1.0)}
    np.testing.assert_allclose(loglik([(0, "1"), (2, 1.0)], transitions=numbered), -2)


@pytest.mark.parametrize(
    ("state", "exact", "where"), [("daed", [], "in row 1"), ("dead", ["daed"], "in exact=")]
)
def test_an_unknown_state_gets_the_nearest_label(state, exact, where):
    with pytest.raises(ms.DataError, match=f"'daed' {where} .*Did you mean 'dead'"):
        loglik([(0, "well"), (1, state)], exact=exact)


@pytest.mark.parametrize("second", [[(0, "ill"), (1, "dead")], [(3, "well"), (4, "ill")]])
def test_a_reset_clock_with_no_origin_says_what_it_assumes(second):
    transitions = dict.fromkeys(CHAIN, ms.Weibull(2.0, 3.0))
    with pytest.warns(ms.DataWarning, match="entered its first recorded state.*origin") as record:
        loglik([(0, "well"), (1, "ill")], second, transitions=transitions)
    assert len(record) == 1
