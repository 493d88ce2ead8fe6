"""Compiled: adding densities to a block in logs, and the reverse of that.

Each sum leaves the share of every term on the tape. The backward pass needs nothing else, so
blocks can be changed in place.
"""

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import WIDTH, largest, load, maximum, splat, store, total
from pymc_ms.likelihood.semi_markov._pairs import Nodes


@inlined
def sum_room(size: int, target: Nodes) -> int:
    """The tape that `add_terms` needs for ``size`` terms."""
    return size + 2 * target.size


@inlined
def add_terms(tape: NDArray, terms: int, size: int, target: Nodes) -> None:
    """Add to each node of ``target`` its column of the log ``terms``, which are overwritten."""
    width = target.size
    for column in range(0, width, WIDTH):
        before = load(tape, target.start + column)
        peak = before
        for i in range(terms + column, terms + size, width):
            peak = maximum(load(tape, i), peak)
        if target.is_atom:
            peak = splat(largest(peak))
        added = splat(0.0)
        for i in range(terms + column, terms + size, width):
            term = exp(load(tape, i) - peak)
            store(tape, i, term)
            added += term
        if target.is_atom:
            added = splat(total(added))
        kept = exp(before - peak)
        store(tape, target.start + column, peak + log(added + kept))
        store(tape, terms + size + column, 1.0 / (added + kept))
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
