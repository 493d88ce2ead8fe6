"""Compiled: the pairs of times between two grids, where a hazard's kink runs across them.

For each exit, the range of entries is split at the kinks, and each piece gets a copy of the
source's rule. The entry density is interpolated there as in `_rules._global_basis`.
"""

from typing import Any, NamedTuple

from pymc_ms._numerics.elementary import exp, expm1, log, log1p
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import (
    WIDTH,
    Lanes,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where_less,
)
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._pairs import ceiling_of, is_within
from pymc_ms.kernels.semi_markov._work import Nodes, Work, elapsed
from pymc_ms.kernels.semi_markov.hazards._table import Table, row


class _Pair(NamedTuple):
    duration: Lanes
    log_weight: Lanes
    #: The entry's distance from each end of its gap, as a fraction of that.
    x: Lanes
    rest: Lanes


class Kinks(NamedTuple):
    """Some of `Plan.constants`."""

    first: int
    size: int


@inlined
def crossing_kinks(work: Work, state: Any, source: Nodes, exits: Nodes) -> Kinks:
    """The state's kinks that lie strictly among the durations between two grids."""
    first = end = 0
    if state.n_kinks and not (source.is_atom or exits.is_atom):
        shortest = 0.0 if is_within(source, exits) else elapsed(work, source.last, exits.first)
        longest = elapsed(work, source.first, exits.last)
        for at in range(state.first_kink, state.first_kink + state.n_kinks):
            first += work.plan.constants[at] <= shortest * (1 + 1e-9)
            end += work.plan.constants[at] < longest * (1 - 1e-9)
    return Kinks(state.first_kink + first, max(end - first, 0))


@compiled
def _pair(work: Work, kinks: Kinks, source: Nodes, exits: Nodes, i: int) -> _Pair:
    numbers = work.quadrature.numbers
    rules = work.quadrature.rules
    length = work.lengths[source.first]
    line, column = divmod(i, exits.size)
    piece, node = divmod(line, source.size)
    at_exit, at_source = rules[exits.rule].nodes + column, rules[source.rule].nodes + node
    offset = work.lengths[exits.first] * load(numbers, at_exit)
    shortest = elapsed(work, source.last, exits.first) + offset
    room = splat(length)
    beyond = splat(0.0)
    if is_within(source, exits):
        shortest, room = splat(0.0), offset
        beyond = length * load(numbers, at_exit + layout.REST * exits.size)
    near, far = splat(0.0), room
    if piece > 0:
        near = minimum(maximum(work.plan.constants[kinks.first + piece - 1] - shortest, 0.0), room)
    if piece < kinks.size:
        far = minimum(maximum(work.plan.constants[kinks.first + piece] - shortest, 0.0), room)
    width = far - near
    back = near + width * numbers[at_source + layout.REST * source.size]
    log_weight = log(width) + numbers[at_source + layout.LOG_WEIGHT * source.size]
    return _Pair(
        shortest + back,
        where_less(0.0, width, log_weight, layout.EMPTY),
        ((room - far) + width * numbers[at_source]) / length,
        (beyond + back) / length,
    )


@compiled
def fill_split_times(work: Work, table: Table, kinks: Kinks, source: Nodes, exits: Nodes) -> None:
    """`fill_times` for these pairs."""
    for i in range(0, table.size, WIDTH):
        pair = _pair(work, kinks, source, exits, i)
        entry = work.times[source.first] + work.lengths[source.first] * pair.x
        store(work.tape, row(table, layout.LOG_DURATION) + i, log(pair.duration))
        store(work.tape, row(table, layout.ENTRY_TIME) + i, entry)
        store(work.tape, row(table, layout.EXIT_TIME) + i, entry + pair.duration)


@compiled
def _write_basis(work: Work, source: Nodes, pair: _Pair, out: int) -> None:
    """The weight of each source node in the log density at the pair's entry."""
    tape, numbers, size = work.tape, work.quadrature.numbers, source.size
    nodes = work.quadrature.rules[source.rule].nodes
    left, right = numbers[nodes + layout.POWERS * size], numbers[nodes + layout.POWERS * size + 1]
    log_rest = where_less(pair.x, 0.5, log1p(-pair.x), log(pair.rest))
    y = exp(log(-expm1(log_rest / right)) / left)
    normaliser = log_x = splat(0.0)
    for node in range(size):
        offset = y - numbers[nodes + layout.VARIABLE * size + node]
        offset = where_less(offset * offset, 1e-60, 1e-30, offset)
        term = numbers[nodes + layout.BARYCENTRIC * size + node] / offset
        store(tape, out + node * WIDTH, term)
        normaliser += term
        log_x += term * numbers[nodes + layout.LOG_X * size + node]
    inverse = 1.0 / normaliser
    missed = log(pair.x) - log_x * inverse
    for node in range(size):
        correction = missed * numbers[nodes + layout.BARYCENTRIC * size + node]
        store(tape, out + node * WIDTH, load(tape, out + node * WIDTH) * inverse + correction)


@compiled
def spread_split_mass(
    work: Work, out: int, size: int, kinks: Kinks, source: Nodes, exits: Nodes
) -> None:
    """`spread_mass` for these pairs. It uses the tape after them as scratch."""
    tape, basis = work.tape, out + size
    ceiling = ceiling_of(tape, source, work.quadrature) + source.log_length
    for i in range(0, size, WIDTH):
        pair = _pair(work, kinks, source, exits, i)
        _write_basis(work, source, pair, basis)
        log_density = splat(0.0)
        for node in range(source.size):
            log_density += load(tape, basis + node * WIDTH) * tape[source.start + node]
        log_mass = maximum(log_density + pair.log_weight, layout.EMPTY)
        store(tape, out + i, minimum(log_mass, ceiling))


@compiled
def pull_back_split_mass(
    work: Work, bar: int, size: int, kinks: Kinks, source: Nodes, exits: Nodes, scratch: int
) -> None:
    """Reverse `spread_split_mass`."""
    tape = work.tape
    for i in range(0, size, WIDTH):
        _write_basis(work, source, _pair(work, kinks, source, exits, i), scratch)
        for node in range(source.size):
            fraction = total(load(tape, scratch + node * WIDTH) * load(tape, bar + i))
            tape[source.start + source.size + node] += fraction
