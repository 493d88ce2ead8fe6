"""Compiled: the hazards out of one state at pairs of entry and exit times, and their gradient."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, load, splat, store, total
from pymc_ms.families._base import hazard_ratio, unless_saturated
from pymc_ms.families._registry import tabulate
from pymc_ms.likelihood.semi_markov._layout import (
    CUMULATIVE,
    ENTRY_TIME,
    EXIT_TIME,
    LOG_DURATION,
    LOG_HAZARD,
    LOG_HAZARD_BAR,
    LOG_SURVIVAL,
    LOG_SURVIVAL_BAR,
    NONE,
)

#: A difference of two huge cumulative hazards is rounding noise. Each such difference is moved
#: by this share of its terms towards a lower likelihood, so that noise is never an optimum.
ROUNDING = 4e-15


class Table(NamedTuple):
    """Where a hazard table starts on the tape, and the length of its rows."""

    start: int
    size: int


@inlined
def row(table: Table, index: int) -> int:
    """Where a row of the table starts on the tape."""
    return table.start + index * table.size


@compiled
def _tabulate_forward(
    tape: NDArray, table: Table, edge: Any, parameters: NDArray, log_ratio: float, scratch: int
) -> None:
    """H(exit) − H(entry) and h(exit), on the panel's time."""
    size, out = table.size, row(table, edge.row + CUMULATIVE)
    at_entry = scratch + size
    for times, destination in ((EXIT_TIME, out), (ENTRY_TIME, at_entry)):
        for i in range(0, size, WIDTH):
            store(tape, scratch + i, log(load(tape, row(table, times) + i)))
        tabulate((edge.family, (parameters, log_ratio, tape, scratch, destination, size)))
    for first in range(0, 2 * (1 + edge.n_parameters) * size, 2 * size):
        for i in range(first, first + size, WIDTH):
            at_exit = load(tape, out + i)
            store(tape, out + i, at_exit - load(tape, at_entry + i) + ROUNDING * at_exit)


@inlined
def _apply_entry_effect(
    tape: NDArray, table: Table, edge: Any, effect: float, first_entry: float
) -> None:
    size, out = table.size, row(table, edge.row + CUMULATIVE)
    for i in range(0, size, WIDTH):
        log_ratio = effect * (load(tape, row(table, ENTRY_TIME) + i) - first_entry)
        ratio = unless_saturated(hazard_ratio(log_ratio), load(tape, out + i))
        add_to(tape, out + size + i, log_ratio)
        for at in range(out + i, out + 2 * (1 + edge.n_parameters) * size, 2 * size):
            store(tape, at, load(tape, at) * ratio)


@inlined
def fill_hazards(
    tape: NDArray, table: Table, state: Any, edges: NDArray, parameters: NDArray
) -> None:
    """Complete a table whose times are set. As much room again must be free after it."""
    size, log_survival = table.size, row(table, LOG_SURVIVAL)
    for i in range(0, 2 * size, WIDTH):
        store(tape, log_survival + i, 0.0)  # and its bar
    for index in range(state.first_edge, state.first_edge + state.n_edges):
        edge = edges[index]
        own, cumulative = parameters[edge.slot :], row(table, edge.row + CUMULATIVE)
        log_ratio = 0.0 if edge.hr_slot == NONE else parameters[edge.hr_slot]
        first_entry = tape[row(table, ENTRY_TIME)]
        if edge.entry_slot != NONE:
            log_ratio += parameters[edge.entry_slot] * first_entry
        if edge.forward:
            _tabulate_forward(tape, table, edge, own, log_ratio, row(table, state.n_rows))
        else:
            durations = row(table, LOG_DURATION)
            tabulate((edge.family, (own, log_ratio, tape, durations, cumulative, size)))
        if edge.entry_slot != NONE:
            _apply_entry_effect(tape, table, edge, parameters[edge.entry_slot], first_entry)
        for i in range(0, size, WIDTH):
            add_to(tape, log_survival + i, -load(tape, cumulative + i))
            store(tape, row(table, edge.row + LOG_HAZARD_BAR) + i, 0.0)


@inlined
def pull_back_hazards(
    tape: NDArray, table: Table, state: Any, edges: NDArray, gradient: NDArray
) -> None:
    """Add to the parameters' gradient what the bars of a table have gathered."""
    size, survival_bar = table.size, row(table, LOG_SURVIVAL_BAR)
    for index in range(state.first_edge, state.first_edge + state.n_edges):
        edge = edges[index]
        hazard_bar = row(table, edge.row + LOG_HAZARD_BAR)
        for parameter in range(edge.n_parameters):
            log_hazard = row(table, edge.row + LOG_HAZARD + 2 * (parameter + 1))
            gain, loss = splat(0.0), splat(0.0)
            for i in range(0, size, WIDTH):
                gain += load(tape, hazard_bar + i) * load(tape, log_hazard + i)
                loss += load(tape, survival_bar + i) * load(tape, log_hazard - size + i)
            gradient[edge.slot + parameter] += total(gain - loss)
        if edge.hr_slot == NONE:
            continue
        by_ratio, by_entry = splat(0.0), splat(0.0)
        for i in range(0, size, WIDTH):
            cumulative = load(tape, row(table, edge.row + CUMULATIVE) + i)
            bar = load(tape, hazard_bar + i) - load(tape, survival_bar + i) * cumulative
            by_ratio += bar
            if edge.entry_slot != NONE:
                by_entry += bar * load(tape, row(table, ENTRY_TIME) + i)
        gradient[edge.hr_slot] += total(by_ratio)
        if edge.entry_slot != NONE:
            gradient[edge.entry_slot] += total(by_entry)
