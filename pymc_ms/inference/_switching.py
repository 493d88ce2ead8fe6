"""Label switching: solutions that differ in which hidden state has which outcomes."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing
from pymc_ms.design._study import Study

#: States whose outcomes are fewer units apart than this have no order to speak of.
_APART = 0.3


def exchangeable(study: Study) -> Iterator[tuple[tuple[int, int], list[tuple[int, int]]]]:
    """Each pair of states that share a form of outcome, with the pairs of slots of those forms."""
    if (emitter := study.design.emitter) is None:
        return
    own = {
        (m.column, m.state): (m.outcome.form, s)
        for m, s in zip(emitter.signs.markers, emitter.slots, strict=True)
    }
    for states in combinations(sorted(emitter.signs.states), 2):
        pairs = [[own.get((column, state)) for state in states] for column in emitter.signs.columns]
        slots = [
            pair
            for a, b in pairs
            if a and b and a[0] == b[0]
            for pair in zip(a[1], b[1], strict=True)
        ]
        if slots:
            yield states, slots


def about_switching(study: Study, solutions: NDArray, between: str) -> list[str]:
    """A warning, if some rows of coefficients have the outcomes of two states exchanged."""
    size, units = study.design.n_searched, study.scaling.slot_units()
    points = np.c_[solutions[:, :size], np.ones(len(solutions))]
    for states, slots in exchangeable(study):
        mean = study.scaling.mean
        gaps = points @ np.transpose([(mean(a) - mean(b)) / units[a] for a, b in slots])
        lengths = np.linalg.norm(gaps, axis=1)
        gaps = gaps[lengths > _APART] / lengths[lengths > _APART, None]
        if (gaps @ gaps.T < -0.7).any():
            return [
                f"There is label switching between {between}: "
                f"{listing(study.graph.labels[state] for state in states)} have each other's "
                "outcomes in some, and fit about as well. To prevent it, say which is which: with "
                "priors that keep their intercepts apart, with initial=, or with some rows of "
                "known state."
            ]
    return []
