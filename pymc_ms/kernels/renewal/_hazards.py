"""Compiled: the log hazards out of one state, under parameters that may vary with time."""

import math

from pymc_ms._numerics.jit import compiled
from pymc_ms._numerics.lanes import WIDTH
from pymc_ms.families._piecewise import PAST_A_CUT
from pymc_ms.kernels.renewal._work import CUBIC_NODES, NODES, Work
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.sojourns._tables import fill


@compiled
def _interpolate(work: Work, unit: int, lag: float) -> None:
    """Set `Work.own` to the unit's parameters at a lag. They are constant beyond its pieces."""
    pieces = work.units.pieces
    low, high = work.units.first_piece[unit], work.units.first_piece[unit + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if pieces[middle, 1] <= lag else (low, middle)
    x = min(max((lag - pieces[low, 0]) / (pieces[low, 1] - pieces[low, 0]), 0.0), 1.0)
    for slot in range(len(work.own)):
        work.own[slot] = work.parameters[4 * low, slot]
    for node in range(1, 4):
        weight = 1.0
        for other in range(4):
            if other != node:
                weight *= (x - CUBIC_NODES[other]) / (CUBIC_NODES[node] - CUBIC_NODES[other])
        for slot in range(len(work.own)):
            change = work.parameters[4 * low + node, slot] - work.parameters[4 * low, slot]
            work.own[slot] += weight * change


@compiled
def _set_times(work: Work, unit: int, entry: float, node: int, column: int, size: int) -> None:
    """Write one column of the hazard table's times."""
    grid, start = work.model.grid, work.units.starts[unit]
    entered, log_duration = start + entry, work.log_durations[node]
    if len(grid):
        time = entered + work.durations[node]
        frozen = min(start, time)
        for point in grid:
            frozen = point if point <= time else frozen
        entered, log_duration = 0.0, math.log(max(frozen, 1e-300)) + 4 * PAST_A_CUT
    work.tape[layout.LOG_DURATION * size + column] = log_duration
    work.tape[layout.ENTRY_TIME * size + column] = entered


@compiled
def fill_log_hazards(work: Work, unit: int, state: int, entry: float, count: int) -> None:
    """Set `Work.log_hazards` at the first ``count`` durations, for a state entered at a lag."""
    record, varies = work.plan.states[state], len(work.units.pieces) > 0
    size = WIDTH if varies or count <= WIDTH else NODES
    for first in range(count if varies else 1):
        if varies:
            _interpolate(work, unit, entry + work.durations[first])
        else:
            for slot in range(len(work.own)):
                work.own[slot] = work.parameters[unit, slot]
        for column in range(size):
            _set_times(work, unit, entry, first if varies else min(column, count - 1), column, size)
        fill((work.model.plan, state, work.own, work.model.span_rule, work.tape, size))
        for edge in range(record.n_edges):
            row = (work.plan.edges[record.first_edge + edge].row + layout.LOG_HAZARD) * size
            for column in range(1 if varies else count):
                work.log_hazards[edge, first + column] = work.tape[row + column]
