"""Compiled: the hazards out of one state at pairs of entry and exit times, and their gradient."""

from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, load, splat, store, total
from pymc_ms.families._base import hazard_ratio, unless_saturated
from pymc_ms.families._registry import tabulate
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels.semi_markov._layout import (
    CUMULATIVE,
    ENTRY_TIME,
    LOG_DURATION,
    LOG_HAZARD,
    LOG_HAZARD_BAR,
    LOG_SURVIVAL,
    LOG_SURVIVAL_BAR,
    Plan,
)
from pymc_ms.kernels.semi_markov.hazards._branching import mix, pull_back_mix
from pymc_ms.kernels.semi_markov.hazards._forward import tabulate_forward
from pymc_ms.kernels.semi_markov.hazards._ratio_steps import apply_steps
from pymc_ms.kernels.semi_markov.hazards._table import Table, row
from pymc_ms.kernels.semi_markov.hazards._time_effects import apply_time_effects, effect_at_entry


@inlined
def _apply_entry_effect(
    tape: NDArray, table: Table, edge: Any, effect: float, first_entry: float
) -> None:
    size, out = table.size, row(table, edge.row + CUMULATIVE)
    end = out + 2 * (1 + edge.n_parameters + edge.n_effects + edge.n_steps) * size
    for i in range(0, size, WIDTH):
        log_ratio = effect * (load(tape, row(table, ENTRY_TIME) + i) - first_entry)
        ratio = unless_saturated(hazard_ratio(log_ratio), load(tape, out + i))
        add_to(tape, out + size + i, log_ratio)
        for at in range(out + i, end, 2 * size):
            store(tape, at, load(tape, at) * ratio)


@compiled
def _expect_visits(tape: NDArray, table: Table, log_rate: float, sign: float) -> float:
    """Add the expected prompted visits, with a sign, to the log survival. Gives their bar."""
    bar = splat(0.0)
    for i in range(0, table.size, WIDTH):
        visits = exp(load(tape, row(table, LOG_DURATION) + i) + log_rate)
        add_to(tape, row(table, LOG_SURVIVAL) + i, sign * visits)
        bar += visits * load(tape, row(table, LOG_SURVIVAL_BAR) + i)
    return total(bar)


@inlined
def fill_hazards(
    tape: NDArray, table: Table, state: Any, plan: Plan, parameters: NDArray, span_rule: NDArray
) -> None:
    """Complete a table whose times are set. As much room again must be free after it."""
    size, log_survival, scratch = table.size, row(table, LOG_SURVIVAL), row(table, state.n_rows)
    edges = plan.edges[state.first_edge : state.first_edge + state.n_edges]
    for i in range(0, 2 * size, WIDTH):
        store(tape, log_survival + i, 0.0)  # and its bar
    for index in range(edges.size):
        edge = edges[index]
        cumulative, first_entry = row(table, edge.row + CUMULATIVE), tape[row(table, ENTRY_TIME)]
        constants = plan.constants[edge.first_constant : edge.first_constant + edge.n_constants]
        time_effects = plan.time_effects[edge.first_effect : edge.first_effect + edge.n_effects]
        at_entry = (
            effect_at_entry(edge, time_effects, parameters, first_entry)
            if time_effects.size
            else 0.0
        )
        log_ratio = at_entry + (0.0 if edge.hr_slot == NONE else parameters[edge.hr_slot])
        if edge.entry_slot != NONE:
            log_ratio += parameters[edge.entry_slot] * first_entry
        given = (parameters[edge.slot :], constants, log_ratio)
        if edge.forward:
            tabulate_forward(tape, table, edge, given, scratch)
        else:
            tabulate(
                (edge.family, (*given, tape, row(table, LOG_DURATION), cumulative, size, True))
            )
        if time_effects.size:
            inputs = (time_effects, parameters, constants, span_rule)
            apply_time_effects(tape, table, edge, inputs, (log_ratio, at_entry), scratch)
        if edge.n_steps:
            arrays = (plan.time_effects, parameters, plan.constants, span_rule)
            apply_steps(tape, table, edge, arrays, (log_ratio, at_entry), scratch)
        if edge.entry_slot != NONE:
            _apply_entry_effect(tape, table, edge, parameters[edge.entry_slot], first_entry)
        for i in range(0, size, WIDTH):
            add_to(tape, log_survival + i, -load(tape, cumulative + i))
            store(tape, row(table, edge.row + LOG_HAZARD_BAR) + i, 0.0)
    if edges.size and edges[0].logit_slot != NONE:
        mix(tape, table, edges, parameters)
    if state.visit_slot != NONE:
        _expect_visits(tape, table, parameters[state.visit_slot], -1.0)


@inlined
def pull_back_hazards(
    tape: NDArray, table: Table, state: Any, plan: Plan, parameters: NDArray, gradient: NDArray
) -> None:
    """Add to the parameters' gradient what the bars of a table have gathered."""
    size, survival_bar = table.size, row(table, LOG_SURVIVAL_BAR)
    if state.visit_slot != NONE:  # this also restores the survival that `mix` gave
        gradient[state.visit_slot] -= _expect_visits(tape, table, parameters[state.visit_slot], 1.0)
    edges = plan.edges[state.first_edge : state.first_edge + state.n_edges]
    for index in range(edges.size):
        edge = edges[index]
        hazard_bar = row(table, edge.row + LOG_HAZARD_BAR)
        if edges[0].logit_slot != NONE:
            survival_bar = pull_back_mix(tape, table, edges, index, parameters, gradient)
        for parameter in range(edge.n_parameters + edge.n_effects + edge.n_steps):
            log_hazard = row(table, edge.row + LOG_HAZARD + 2 * (parameter + 1))
            gain, loss = splat(0.0), splat(0.0)
            for i in range(0, size, WIDTH):
                gain += load(tape, hazard_bar + i) * load(tape, log_hazard + i)
                loss += load(tape, survival_bar + i) * load(tape, log_hazard - size + i)
            effect = parameter - edge.n_parameters
            slot = (
                edge.slot + parameter
                if effect < 0
                else plan.time_effects[edge.first_effect + effect].slot
            )
            gradient[slot] += total(gain - loss)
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
