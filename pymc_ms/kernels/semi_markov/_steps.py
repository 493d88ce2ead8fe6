"""Compiled: each kind of step, forwards and backwards."""

import math
from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, load, splat, store, total
from pymc_ms.kernels._multinomial import log_probability, pull_back_probability
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels.semi_markov import _split as split
from pymc_ms.kernels.semi_markov._layout import (
    EMPTY,
    LOG_HAZARD,
    LOG_HAZARD_BAR,
    LOG_SURVIVAL,
    LOG_SURVIVAL_BAR,
    SPAN,
    SURVIVE,
)
from pymc_ms.kernels.semi_markov._pairs import (
    count_pairs,
    fill_times,
    pull_back_mass,
    spread_mass,
    spread_signs,
)
from pymc_ms.kernels.semi_markov._sums import (
    add_signed_terms,
    add_terms,
    pull_back_terms,
    sum_room,
)
from pymc_ms.kernels.semi_markov._work import FULL, Nodes, Work, atom_at, block_like, nodes_of
from pymc_ms.kernels.semi_markov.hazards._fill import fill_hazards, pull_back_hazards
from pymc_ms.kernels.semi_markov.hazards._forward import ROUNDING
from pymc_ms.kernels.semi_markov.hazards._table import Table, row


@inlined
def start_path(work: Work, step: Any) -> None:
    """Run a START step."""
    store(work.tape, work.starts[step.source], -math.log(step.count))


@inlined
def _measure(work: Work, state: Any, source: Nodes, exits: Nodes) -> tuple[int, split.Kinks]:
    """The number of a transfer's pairs, and the kinks at which they are split."""
    kinks = split.crossing_kinks(work, state, source, exits)
    if kinks.size:
        return (kinks.size + 1) * source.size * exits.size, kinks
    return count_pairs(source, exits, work.quadrature), kinks


@inlined
def _fill_hazards(work: Work, table: Table, step: Any, parameters: NDArray) -> None:
    rule = work.quadrature.rules[work.quadrature.rule_of_gap[work.branch.first_time + step.gap]]
    first = rule.nodes + SPAN * rule.n_nodes
    span_rule = work.quadrature.numbers[first : first + 4 * rule.n_nodes]
    fill_hazards(work.tape, table, work.plan.states[step.state], work.plan, parameters, span_rule)


@inlined
def transfer(work: Work, step: Any, parameters: NDArray, table_start: int, top: int) -> int:
    """Run a TRANSFER step. Its table is made at the top of the tape unless it lies below."""
    tape, plan = work.tape, work.plan
    source, exits = nodes_of(work, step.source), nodes_of(work, step.destination)
    state = plan.states[step.state]
    size, kinks = _measure(work, state, source, exits)
    table = Table(table_start, size)
    room = (1 + 2 * state.n_rows) * size + (state.n_edges + 1) * sum_room(size, exits)
    if top + room + WIDTH * source.size > tape.size:
        return FULL
    if table_start == top:
        if kinks.size:
            split.fill_split_times(work, table, kinks, source, exits)
        elif state.n_edges or state.visit_slot != NONE:
            fill_times(work, table, source, exits, state.uses_calendar)
        _fill_hazards(work, table, step, parameters)
        top = row(table, state.n_rows)
    mass = top
    if kinks.size:
        split.spread_split_mass(work, mass, size, kinks, source, exits)
    else:
        spread_mass(tape, mass, size, source, exits, work.quadrature)
    top += size
    for way in range(state.n_edges + 1):
        target = plan.targets[step.first_target + way]
        if target == NONE:
            continue
        for i in range(0, size, WIDTH):
            term = load(tape, mass + i) + load(tape, row(table, LOG_SURVIVAL) + i)
            if way < state.n_edges:
                edge = plan.edges[state.first_edge + way]
                term += load(tape, row(table, edge.row + LOG_HAZARD) + i)
            store(tape, top + i, term)
        terms, block = top, block_like(exits, work.starts[target])
        top += sum_room(size, exits)
        if source.is_past:
            spread_signs(tape, top, size, source, exits)
            add_signed_terms(tape, terms, size, block, top)
        else:
            add_terms(tape, terms, size, block)
    return top


@inlined
def pull_back_transfer(
    work: Work, step: Any, parameters: NDArray, gradient: NDArray, table_start: int, bottom: int
) -> float:
    """Reverse a TRANSFER step that began at ``bottom``. Returns how likely it was to be taken."""
    tape, plan = work.tape, work.plan
    source, exits = nodes_of(work, step.source), nodes_of(work, step.destination)
    state = plan.states[step.state]
    size, kinks = _measure(work, state, source, exits)
    table = Table(table_start, size)
    mass_bar = row(table, state.n_rows) if table_start == bottom else bottom
    terms = mass_bar + size
    for i in range(0, size, WIDTH):
        store(tape, mass_bar + i, 0.0)
    for way in range(state.n_edges + 1):
        if plan.targets[step.first_target + way] != NONE:
            terms += sum_room(size, exits)
    scratch, usage = terms, 0.0
    for way in range(state.n_edges, -1, -1):
        target = plan.targets[step.first_target + way]
        if target == NONE:
            continue
        terms -= sum_room(size, exits)
        block = block_like(exits, work.starts[target])
        usage += pull_back_terms(tape, terms, size, block, mass_bar)
        if way < state.n_edges:
            hazard_bar = row(table, plan.edges[state.first_edge + way].row + LOG_HAZARD_BAR)
            for i in range(0, size, WIDTH):
                add_to(tape, hazard_bar + i, load(tape, terms + i))
    for i in range(0, size, WIDTH):
        add_to(tape, row(table, LOG_SURVIVAL_BAR) + i, load(tape, mass_bar + i))
    if kinks.size:
        split.pull_back_split_mass(work, mass_bar, size, kinks, source, exits, scratch)
    else:
        pull_back_mass(tape, mass_bar, size, source, exits, work.quadrature, scratch)
    if table_start == bottom:
        pull_back_hazards(tape, table, state, plan, parameters, gradient)
    return usage


@inlined
def _survival_power(step: Any) -> float:
    return 1.0 if step.kind == SURVIVE else ROUNDING - 1.0


@compiled
def rebase(work: Work, step: Any, parameters: NDArray, top: int) -> int:
    """Run a SURVIVE or REVIVE step. Between them covariates can change, or blocks merge."""
    tape, source, state = work.tape, nodes_of(work, step.source), work.plan.states[step.state]
    table = Table(top, source.size)
    if row(table, 2 * state.n_rows) > tape.size:
        return FULL
    change = atom_at(step.gap + (step.kind == SURVIVE), NONE)
    fill_times(work, table, source, change, state.uses_calendar)
    _fill_hazards(work, table, step, parameters)
    for i in range(0, source.size, WIDTH):
        log_survival = load(tape, row(table, LOG_SURVIVAL) + i)
        add_to(tape, source.start + i, _survival_power(step) * log_survival)
    return row(table, state.n_rows)


@compiled
def pull_back_rebase(
    work: Work, step: Any, parameters: NDArray, gradient: NDArray, bottom: int
) -> None:
    """Reverse `rebase`."""
    tape, source = work.tape, nodes_of(work, step.source)
    table = Table(bottom, source.size)
    factor = _survival_power(step) / (WIDTH if source.is_atom else 1)
    for i in range(0, source.size, WIDTH):
        bar = load(tape, source.start + source.size + i)
        store(tape, row(table, LOG_SURVIVAL_BAR) + i, factor * bar)
    pull_back_hazards(tape, table, work.plan.states[step.state], work.plan, parameters, gradient)


@inlined
def settle(work: Work, step: Any, top: int) -> int:
    """Run a SETTLE step."""
    tape, source = work.tape, nodes_of(work, step.source)
    if top + sum_room(source.size, source) > tape.size:
        return FULL
    for i in range(0, source.size, WIDTH):
        store(tape, top + i, load(tape, source.start + i))
        store(tape, source.start + i, EMPTY)
    if step.destination == NONE:
        return top
    add_terms(tape, top, source.size, block_like(source, work.starts[step.destination]))
    return top + sum_room(source.size, source)


@inlined
def pull_back_settle(work: Work, step: Any, bottom: int) -> None:
    """Reverse `settle`."""
    source = nodes_of(work, step.source)
    source_bar = source.start + source.size
    for i in range(0, source.size, WIDTH):
        store(work.tape, source_bar + i, 0.0)
    if step.destination != NONE:
        target = block_like(source, work.starts[step.destination])
        pull_back_terms(work.tape, bottom, source.size, target, source_bar)
        if source.is_atom:  # each lane of an atom holds the whole of its bar
            store(work.tape, source_bar, total(load(work.tape, source_bar)))


@compiled
def weigh(work: Work, step: Any, parameters: NDArray) -> None:
    """Run a WEIGH step."""
    source, options = nodes_of(work, step.source), work.plan.targets[step.first_target :]
    log_weight = splat(log_probability(parameters, options[: step.count]))
    for i in range(0, source.size, WIDTH):
        add_to(work.tape, source.start + i, log_weight)


@compiled
def pull_back_weigh(work: Work, step: Any, parameters: NDArray, gradient: NDArray) -> None:
    """Reverse `weigh`."""
    source, options = nodes_of(work, step.source), work.plan.targets[step.first_target :]
    bar = 0.0
    for i in range(0, source.size, WIDTH):
        bar += total(load(work.tape, source.start + source.size + i))
    pull_back_probability(
        parameters, options[: step.count], bar / (WIDTH if source.is_atom else 1), gradient
    )
