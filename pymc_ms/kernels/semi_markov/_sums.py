"""Compiled: log-sum-exp of entry densities at quadrature nodes, and its gradient.

Each sum leaves every term's relative weight on the tape. The backward pass needs nothing else, so
blocks can be changed in place.
"""

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, largest, load, maximum, splat, store, total, where_less
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels.semi_markov._work import Nodes, signs_of


@inlined
def sum_room(size: int, target: Nodes) -> int:
    """The tape that `add_terms` needs for ``size`` terms."""
    return size + 2 * target.size


@inlined
def add_terms(tape: NDArray, terms: int, size: int, target: Nodes) -> None:
    """Add to each node of ``target`` its column of the log ``terms``, which are overwritten."""
    _add(tape, terms, size, target, NONE)


@compiled
def add_signed_terms(tape: NDArray, terms: int, size: int, target: Nodes, factors: int) -> None:
    """`add_terms`, with each term multiplied by a factor that may be negative.

    Only a past keeps the sign of a sum. Elsewhere a negative sum is within the rule's error of 0.
    """
    _add(tape, terms, size, target, factors)


@inlined
def _add(tape: NDArray, terms: int, size: int, target: Nodes, factors: int) -> None:
    width = target.size
    for column in range(0, width, WIDTH):
        before = load(tape, target.start + column)
        peak = before
        for i in range(terms + column, terms + size, width):
            peak = maximum(load(tape, i), peak)
        if target.is_atom:
            peak = splat(largest(peak))
        added = splat(0.0)
        for i in range(column, size, width):
            term = exp(load(tape, terms + i) - peak)
            if factors != NONE:
                term *= load(tape, factors + i)
            store(tape, terms + i, term)
            added += term
        if target.is_atom:
            added = splat(total(added))
        kept = exp(before - peak)
        if factors != NONE and target.is_past:
            kept *= load(tape, signs_of(target) + column)
        size_of_sum, sign = added + kept, splat(1.0)
        if factors != NONE:
            sign = where_less(size_of_sum, 0.0, -1.0, 1.0)
            size_of_sum = maximum(sign * size_of_sum, 1e-100)
            if target.is_past:
                store(tape, signs_of(target) + column, sign)
        store(tape, target.start + column, peak + log(size_of_sum))
        store(tape, terms + size + column, sign / size_of_sum)
        store(tape, terms + size + width + column, kept)


@inlined
def pull_back_terms(tape: NDArray, terms: int, size: int, target: Nodes, bar: int) -> float:
    """Reverse `add_terms`: leave the terms' bars in their place, and add them to ``bar``.

    Returns their sum, which is the probability, given the data, that the path took this step.
    """
    width = target.size
    usage = splat(0.0)
    for column in range(0, width, WIDTH):
        target_bar = target.start + width + column
        scaled = load(tape, target_bar) * load(tape, terms + size + column)
        store(tape, target_bar, scaled * load(tape, terms + size + width + column))
        for i in range(column, size, width):
            term_bar = scaled * load(tape, terms + i)
            store(tape, terms + i, term_bar)
            add_to(tape, bar + i, term_bar)
            usage += term_bar
    return total(usage)
