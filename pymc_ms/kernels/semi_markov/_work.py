"""Compiled: the working memory of one branch, and where its blocks lie in that."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import WIDTH, store
from pymc_ms.kernels.semi_markov._layout import ATOM, EMPTY, PAST, Plan, Quadrature

#: Returned in place of the tape's new top when a step does not fit on it.
FULL = -1


class Work(NamedTuple):
    """Everything that the steps of one branch read and write."""

    plan: Plan
    quadrature: Quadrature
    branch: Any
    tape: NDArray
    #: Where each of the branch's blocks starts on the tape.
    starts: NDArray
    log_lengths: NDArray
    #: The branch's own times, with its latent times in place, and the gap that starts at each.
    times: NDArray
    lengths: NDArray


class Nodes(NamedTuple):
    """A block as it lies on the tape: `size` log densities from `start`, then their bars.

    A past holds the logs of masses. Their signs follow the bars, and then each node's distance
    from the block's end.
    """

    start: int
    size: int
    is_atom: bool
    is_past: bool
    rule: int
    #: The indices of the times at which the block begins and ends.
    first: int
    last: int
    log_length: float


@inlined
def nodes_of(work: Work, block: int) -> Nodes:
    """Locate one of the branch's blocks."""
    record, start = work.plan.blocks[work.branch.first_block + block], work.starts[block]
    if record.kind == ATOM:
        return atom_at(record.first, start)
    rule = work.quadrature.rule_of_gap[work.branch.first_time + record.last - 1]
    size, is_past = work.quadrature.rules[rule].n_nodes, record.kind == PAST
    return Nodes(
        start, size, False, is_past, rule, record.first, record.last, work.log_lengths[block]
    )


@inlined
def atom_at(time: int, start: int) -> Nodes:
    """The nodes of one of the branch's times."""
    return Nodes(start, WIDTH, True, False, 0, time, time, 0.0)


@inlined
def block_like(n: Nodes, start: int) -> Nodes:
    """Another block with the same nodes."""
    return Nodes(start, n.size, n.is_atom, n.is_past, n.rule, n.first, n.last, n.log_length)


@inlined
def signs_of(past: Nodes) -> int:
    """Where the signs of a past's masses are on the tape."""
    return past.start + 2 * past.size


@inlined
def distances_of(past: Nodes) -> int:
    """Where the distances of a past's nodes from its end are on the tape."""
    return past.start + 3 * past.size


@inlined
def elapsed(work: Work, first: int, last: int) -> float:
    """The time between two of the branch's times, as a sum of lengths, which cannot cancel."""
    if last - first > 3:
        return work.times[last] - work.times[first]
    time = 0.0
    for gap in range(first, last):
        time += work.lengths[gap]
    return time


@inlined
def lay_out_blocks(work: Work) -> int:
    """Put the branch's blocks on the tape, empty. Returns where they end."""
    top = 0
    for block in range(work.branch.n_blocks):
        work.starts[block] = top
        nodes = nodes_of(work, block)
        top += (4 if nodes.is_past else 2) * nodes.size
        if top > work.tape.size:
            return FULL
        if not nodes.is_atom:
            work.log_lengths[block] = math.log(work.lengths[nodes.first])
        for i in range(nodes.start, top, WIDTH):
            store(work.tape, i, EMPTY if i < nodes.start + nodes.size else 0.0)
    return top
