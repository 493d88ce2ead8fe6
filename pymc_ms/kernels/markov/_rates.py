"""Compiled: the hazards at the nodes of four gaps, and their gradient."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log, log1p
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, gather, lane, load, splat, store, where_less
from pymc_ms.families._piecewise import PAST_A_CUT
from pymc_ms.families._registry import tabulate
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels.markov._layout import EVEN, FROZEN, Places, Plan

Four = tuple[int, int, int, int]


class Gap(NamedTuple):
    """The gap that each lane crosses. An idle lane's starts and ends at the same position."""

    starts: Four
    ends: Four
    #: With two nodes each, and one more at the gap's end; or none, for one frozen node.
    cells: int
    #: From time 0, the first cell begins at exp(−sinh(reach)) of the gap.
    reach: float


@inlined
def at_lanes(array: NDArray, indices: Four) -> Lanes:
    """One entry of an array in each lane."""
    return gather(array[indices[0]], array[indices[1]], array[indices[2]], array[indices[3]])


@inlined
def _periods(plan: Plan, gap: Gap) -> Four:
    a, b, c, d = gap.starts
    return plan.periods[a], plan.periods[b], plan.periods[c], plan.periods[d]


@inlined
def _in_periods(parameters: NDArray, periods: Four, slot: int) -> Lanes:
    a, b, c, d = periods
    return gather(
        parameters[a, slot], parameters[b, slot], parameters[c, slot], parameters[d, slot]
    )


@inlined
def _place_nodes(tape: NDArray, at: Places, plan: Plan, gap: Gap) -> None:
    start, end = at_lanes(plan.times, gap.starts), at_lanes(plan.times, gap.ends)
    length, log_end = end - start, log(end)
    log_start, growth = log(start), log1p(length / where_less(0.0, start, start, 1.0))
    for node in range(2 * gap.cells):
        x = (node // 2 + 0.5 + (node % 2 - 0.5) / math.sqrt(3)) / gap.cells
        if plan.sizes[0] == EVEN:
            time, log_weight = start + length * x, log(length / gap.cells)
            log_time = log(time)
        else:
            far = math.exp(gap.reach * (1 - x))
            log_time = where_less(0.0, start, log_start + growth * x, log_end - (far - 1 / far) / 2)
            slope = where_less(0.0, start, growth, gap.reach * (far + 1 / far) / 2)
            time, log_weight = exp(log_time), log_time + log(slope / gap.cells)
        store(tape, at.times + WIDTH * node, time)
        store(tape, at.log_times + WIDTH * node, log_time)
        store(tape, at.log_weights + WIDTH * node, log_weight)
    last = 2 * gap.cells * WIDTH
    if plan.sizes[0] == FROZEN:  # from a cut onwards, the later piece holds
        end = at_lanes(plan.frozen, gap.starts)
        log_end = log(end) + 4 * PAST_A_CUT
    store(tape, at.times + last, end)
    store(tape, at.log_times + last, log_end)
    store(tape, at.log_weights + last, 0.0)


@compiled
def _tabulate_lane(
    tape: NDArray, at: Places, plan: Plan, edge: int, own: NDArray, which: int, n_nodes: int
) -> int:
    """Have a family fill the table for one lane. Returns the length of the table's rows."""
    record, size = plan.edges[edge], -(-n_nodes // WIDTH) * WIDTH
    for node in range(size):
        tape[at.table + node] = tape[at.log_times + WIDTH * min(node, n_nodes - 1) + which]
    constants = plan.constants[record.first_constant : record.first_constant + record.n_constants]
    request = (own[record.slot :], constants, 0.0, tape, at.table, at.table + size, size, False)
    tabulate((record.family, request))
    return size


@inlined
def _power(time: Lanes, power: int) -> Lanes:
    value = splat(1.0)
    for _ in range(power):
        value *= time
    return value


@inlined
def _from_onset(plan: Plan, gap: Gap, onset: int, value: Lanes) -> Lanes:
    """The value in the lanes where a step acts, and 0 in the others."""
    return where_less(at_lanes(plan.frozen, gap.starts), plan.constants[onset], 0.0, value)


@compiled
def fill_rates(tape: NDArray, at: Places, plan: Plan, parameters: NDArray, gap: Gap) -> Lanes:
    """Set the rates. Returns −inf in the lanes where one is no number, and 0 elsewhere."""
    _place_nodes(tape, at, plan, gap)
    periods, n_nodes, penalty = _periods(plan, gap), 2 * gap.cells + 1, splat(0.0)
    for index in range(plan.edges.size):
        edge, first = plan.edges[index], at.rates + WIDTH * index
        for node in range(n_nodes):
            store(tape, first + node * at.edges, load(tape, at.log_weights + WIDTH * node))
        for term in plan.terms[edge.first_term : edge.first_term + edge.n_terms]:
            value = _in_periods(parameters, periods, term.slot)
            if term.in_scale:
                value *= -exp(_in_periods(parameters, periods, edge.slot))
            if term.onset != NONE:
                value = _from_onset(plan, gap, term.onset, value)
            for node in range(n_nodes):
                time = load(tape, at.times + WIDTH * node)
                add_to(tape, first + node * at.edges, value * _power(time, term.power))
        for which in range(WIDTH if edge.family != NONE else 0):
            if gap.starts[which] != gap.ends[which]:
                size = _tabulate_lane(
                    tape, at, plan, index, parameters[periods[which]], which, n_nodes
                )
                for node in range(n_nodes):
                    tape[first + node * at.edges + which] += tape[at.table + 2 * size + node]
        for i in range(first, first + n_nodes * at.edges, at.edges):
            rate = exp(load(tape, i))
            penalty = where_less(rate, math.inf, penalty, -math.inf)
            store(tape, i, where_less(rate, math.inf, rate, 0.0))
    return penalty


@compiled
def pull_back_rates(
    tape: NDArray, at: Places, plan: Plan, parameters: NDArray, gap: Gap, gradient: NDArray
) -> None:
    """Reverse `fill_rates`."""
    periods, n_nodes = _periods(plan, gap), 2 * gap.cells + 1
    for i in range(0, n_nodes * at.edges, WIDTH):
        store(tape, at.rates_bar + i, load(tape, at.rates_bar + i) * load(tape, at.rates + i))
    for index in range(plan.edges.size):
        edge, first = plan.edges[index], at.rates_bar + WIDTH * index
        for term in plan.terms[edge.first_term : edge.first_term + edge.n_terms]:
            bar = splat(0.0)
            for node in range(n_nodes):
                time = load(tape, at.times + WIDTH * node)
                bar += load(tape, first + node * at.edges) * _power(time, term.power)
            if term.onset != NONE:
                bar = _from_onset(plan, gap, term.onset, bar)
            if term.in_scale:
                bar *= -exp(_in_periods(parameters, periods, edge.slot))
                by_log_shape = bar * _in_periods(parameters, periods, term.slot)
                for which in range(WIDTH):
                    gradient[periods[which], edge.slot] += lane(by_log_shape, which)
            for which in range(WIDTH):
                gradient[periods[which], term.slot] += lane(bar, which)
        for which in range(WIDTH if edge.family != NONE else 0):
            if gap.starts[which] != gap.ends[which]:
                size = _tabulate_lane(
                    tape, at, plan, index, parameters[periods[which]], which, n_nodes
                )
                for parameter in range(edge.n_parameters):
                    slopes, summed = at.table + (4 + 2 * parameter) * size, 0.0
                    for node in range(n_nodes):
                        summed += tape[first + node * at.edges + which] * tape[slopes + node]
                    gradient[periods[which], edge.slot + parameter] += summed
