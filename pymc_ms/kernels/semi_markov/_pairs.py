"""Compiled: the (entry, exit) pairs of times between two blocks, and the mass at each entry.

Pairs lie in rows of ``width`` columns, and a sum over entries is a sum over rows:

- into a grid from an earlier block, a row for each source node and a column for each exit;
- into a grid from the same gap, a row for each node of the inner rule on (gap start, exit);
- into an atom, the source nodes four to a row. An atom counts as four nodes of a quarter each.
"""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, log
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import (
    WIDTH,
    Lanes,
    largest,
    load,
    load_one,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from pymc_ms.kernels.semi_markov._layout import (
    EMPTY,
    ENTRY_TIME,
    EXIT_TIME,
    LOG_DURATION,
    LOG_REST,
    LOG_WEIGHT,
    LOG_X,
    REST,
    Quadrature,
)
from pymc_ms.kernels.semi_markov._work import Nodes, Work, distances_of, elapsed, signs_of
from pymc_ms.kernels.semi_markov.hazards._table import Table, row

_LOG_QUARTER = -math.log(WIDTH)


@inlined
def is_within(source: Nodes, exits: Nodes) -> bool:
    """Whether entry and exit fall in the same gap."""
    return not exits.is_atom and source.last > exits.first and not exits.is_past


@inlined
def count_pairs(source: Nodes, exits: Nodes, quadrature: Quadrature) -> int:
    """The number of pairs, a multiple of ``exits.size``."""
    if exits.is_atom:
        return source.size
    if is_within(source, exits):
        return exits.size * quadrature.rules[exits.rule].n_inner
    return exits.size * (1 if source.is_atom else source.size)


@inlined
def _entries(array: NDArray, by_node: int, line: int, exits: Nodes) -> Lanes:
    """What an array by source node holds for one row of pairs."""
    return load(array, by_node + line * WIDTH) if exits.is_atom else splat(array[by_node + line])


@inlined
def fill_times(work: Work, table: Table, source: Nodes, exits: Nodes, calendar: int) -> None:
    """Set a table's log durations, and with ``calendar`` its entry and exit times.

    A duration is built from distances to the ends of gaps, which do not cancel as a difference
    of two close times would. Next to an atom it stays in logs, because a shape near 0 puts real
    mass on durations below the smallest double.
    """
    tape, numbers, rules = work.tape, work.quadrature.numbers, work.quadrature.rules
    source_length = 0.0 if source.is_atom else work.lengths[source.first]
    exit_length = 0.0 if exits.is_atom else work.lengths[exits.first]
    between, within = elapsed(work, source.last, exits.first), is_within(source, exits)
    source_nodes, exit_rule = rules[source.rule].nodes, rules[exits.rule]
    for line in range(table.size // exits.size):
        for column in range(0, exits.size, WIDTH):
            i = line * exits.size + column
            exit_offset = exit_length * load(numbers, exit_rule.nodes + column)
            if within:
                log_duration = exits.log_length + load(numbers, exit_rule.pairs + i)
                offset = source_length * load(numbers, exit_rule.pairs + 2 * table.size + i)
            elif source.is_past:
                remaining = _entries(tape, distances_of(source), line, exits)
                offset = elapsed(work, source.first, source.last) - remaining
                log_duration = log(between + remaining + exit_offset)
            else:
                offset = source_length * _entries(numbers, source_nodes, line, exits)
                if exits.first > source.last or source.is_atom == exits.is_atom:
                    rest = _entries(numbers, source_nodes + REST * source.size, line, exits)
                    log_duration = log(between + source_length * rest + exit_offset)
                elif source.is_atom:
                    log_x = load(numbers, exit_rule.nodes + LOG_X * exits.size + column)
                    log_duration = exits.log_length + log_x
                else:
                    log_rest = load(numbers, source_nodes + LOG_REST * source.size + i)
                    log_duration = source.log_length + log_rest
            store(tape, row(table, LOG_DURATION) + i, log_duration)
            if calendar:
                store(tape, row(table, ENTRY_TIME) + i, work.times[source.first] + offset)
                store(tape, row(table, EXIT_TIME) + i, work.times[exits.first] + exit_offset)


@inlined
def spread_signs(tape: NDArray, out: int, size: int, past: Nodes, exits: Nodes) -> None:
    """Write the sign of the mass at each pair's entry."""
    for line in range(size // exits.size):
        for i in range(line * exits.size, (line + 1) * exits.size, WIDTH):
            store(tape, out + i, _entries(tape, signs_of(past), line, exits))


@inlined
def ceiling_of(tape: NDArray, source: Nodes, quadrature: Quadrature) -> float:
    """A bound on the interpolated log mass of a pair, in a gap of length 1.

    A rule far too coarse for the density can overshoot without bound. No part of a gap holds
    more than all of it, so this ceiling binds only where the result is wrong anyway.
    """
    log_weights = quadrature.rules[source.rule].nodes + LOG_WEIGHT * source.size
    heaviest = splat(EMPTY)
    for i in range(0, source.size, WIDTH):
        log_mass = load(tape, source.start + i) + load(quadrature.numbers, log_weights + i)
        heaviest = maximum(log_mass, heaviest)
    return largest(heaviest) + 3.0 + source.size / 32


@inlined
def _interpolate(tape: NDArray, out: int, size: int, source: Nodes, quadrature: Quadrature) -> None:
    rule, numbers = quadrature.rules[source.rule], quadrature.numbers
    ceiling = ceiling_of(tape, source, quadrature)
    weights, window, log_weights = rule.matrix, rule.window, rule.pairs + size
    windows = quadrature.windows[rule.first_window :]
    for group in range(size // WIDTH):
        first = source.start + windows[group]
        even, odd = load(numbers, log_weights + group * WIDTH), splat(0.0)
        for node in range(first, first + window, WIDTH):
            even += load(numbers, weights) * load_one(tape, node)
            odd += load(numbers, weights + WIDTH) * load_one(tape, node + 1)
            even += load(numbers, weights + 2 * WIDTH) * load_one(tape, node + 2)
            odd += load(numbers, weights + 3 * WIDTH) * load_one(tape, node + 3)
            weights += WIDTH * WIDTH
        store(tape, out + group * WIDTH, minimum(even + odd, ceiling) + source.log_length)


@inlined
def spread_mass(
    tape: NDArray, out: int, size: int, source: Nodes, exits: Nodes, quadrature: Quadrature
) -> None:
    """Write the log mass (density × quadrature weight) of each pair's entry."""
    numbers = quadrature.numbers
    log_weights = quadrature.rules[source.rule].nodes + LOG_WEIGHT * source.size
    if source.is_atom:
        log_mass = tape[source.start] + (_LOG_QUARTER if exits.is_atom else 0.0)
        for i in range(0, size, WIDTH):
            store(tape, out + i, log_mass)
    elif source.is_past:
        for line in range(size // exits.size):
            for i in range(line * exits.size, (line + 1) * exits.size, WIDTH):
                store(tape, out + i, _entries(tape, source.start, line, exits))
    elif exits.is_atom:
        for i in range(0, size, WIDTH):
            log_weight = load(numbers, log_weights + i) + source.log_length
            store(tape, out + i, load(tape, source.start + i) + log_weight)
    elif is_within(source, exits):
        _interpolate(tape, out, size, source, quadrature)
    else:
        for node in range(source.size):
            log_mass = tape[source.start + node] + numbers[log_weights + node] + source.log_length
            for column in range(0, exits.size, WIDTH):
                store(tape, out + node * exits.size + column, log_mass)


@inlined
def _pull_back_interpolation(
    tape: NDArray, bar: int, size: int, source: Nodes, quadrature: Quadrature, scratch: int
) -> None:
    rule, numbers = quadrature.rules[source.rule], quadrature.numbers
    for node in range(source.size):
        store(tape, scratch + node * WIDTH, 0.0)
    matrix, window = rule.matrix, rule.window
    # Pairs that share a window are summed in registers. Under a Gauss rule that is all of them.
    run = size if window == source.size else WIDTH
    for start in range(0, size, run):
        first = scratch + quadrature.windows[rule.first_window + start // WIDTH] * WIDTH
        for j in range(0, window * WIDTH, WIDTH * WIDTH):
            a = b = c = d = splat(0.0)
            for i in range(start, start + run, WIDTH):
                weights, pair_bar = matrix + i * window + j, load(tape, bar + i)
                a += load(numbers, weights) * pair_bar
                b += load(numbers, weights + WIDTH) * pair_bar
                c += load(numbers, weights + 2 * WIDTH) * pair_bar
                d += load(numbers, weights + 3 * WIDTH) * pair_bar
            add_to(tape, first + j, a)
            add_to(tape, first + j + WIDTH, b)
            add_to(tape, first + j + 2 * WIDTH, c)
            add_to(tape, first + j + 3 * WIDTH, d)
    for node in range(source.size):
        tape[source.start + source.size + node] += total(load(tape, scratch + node * WIDTH))


@inlined
def pull_back_mass(
    tape: NDArray,
    bar: int,
    size: int,
    source: Nodes,
    exits: Nodes,
    quadrature: Quadrature,
    scratch: int,
) -> None:
    """Reverse `spread_mass`: add the pairs' bars to the source's."""
    source_bar = source.start + source.size
    if exits.is_atom and not source.is_atom:
        for i in range(0, size, WIDTH):
            add_to(tape, source_bar + i, load(tape, bar + i))
    elif is_within(source, exits):
        _pull_back_interpolation(tape, bar, size, source, quadrature, scratch)
    else:
        for line in range(size // exits.size):
            gathered = splat(0.0)
            for column in range(0, exits.size, WIDTH):
                gathered += load(tape, bar + line * exits.size + column)
            if source.is_atom:
                add_to(tape, source_bar, total(gathered))
            else:
                tape[source_bar + line] += total(gathered)
