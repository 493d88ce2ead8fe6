"""Compiled: a state in embedded-chain form, as competing risks.

With jump probabilities π and a sojourn distribution for each destination, the state's survival
is Σ πⱼ·Sⱼ and the hazard of edge j is πⱼ·Sⱼ·hⱼ over that. Nothing else in the pass changes.
"""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, load, maximum, splat, store, total
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov.hazards._table import Table, row


@inlined
def _logit(slot: int, parameters: NDArray) -> float:
    return 0.0 if slot == NONE else parameters[slot]


@compiled
def log_odds_total(edges: NDArray, parameters: NDArray) -> float:
    """What turns the logits of a state's edges into log probabilities."""
    value = -math.inf
    for edge in edges:
        logit = _logit(edge.logit_slot, parameters)
        value = max(value, logit) + math.log1p(math.exp(-abs(value - logit)))
    return value


@compiled
def mix(tape: NDArray, table: Table, edges: NDArray, parameters: NDArray) -> None:
    """Set the table's survival and hazards, from those of the sojourns."""
    normaliser, cumulative = log_odds_total(edges, parameters), row(table, layout.CUMULATIVE)
    for i in range(0, table.size, WIDTH):
        peak, summed = splat(layout.EMPTY), splat(0.0)
        for edge in edges:
            lost = load(tape, cumulative + edge.row * table.size + i)
            peak = maximum(_logit(edge.logit_slot, parameters) - lost, peak)
        for edge in edges:
            lost = load(tape, cumulative + edge.row * table.size + i)
            summed += exp(_logit(edge.logit_slot, parameters) - lost - peak)
        log_sum = log(summed)
        store(tape, row(table, layout.LOG_SURVIVAL) + i, peak + log_sum - normaliser)
        for edge in edges:
            lost = load(tape, cumulative + edge.row * table.size + i)
            log_chance = (_logit(edge.logit_slot, parameters) - lost - peak) - log_sum
            add_to(tape, row(table, edge.row + layout.LOG_HAZARD) + i, log_chance)


@compiled
def pull_back_mix(
    tape: NDArray, table: Table, edges: NDArray, index: int, parameters: NDArray, gradient: NDArray
) -> int:
    """Reverse `mix` for one edge. Returns where the bar of its own log survival is."""
    out = row(table, layout.LOG_DURATION)
    edge = edges[index]
    normaliser = log_odds_total(edges, parameters)
    log_chance, by_probability = _logit(edge.logit_slot, parameters) - normaliser, splat(0.0)
    for i in range(0, table.size, WIDTH):
        stays = load(tape, row(table, layout.LOG_SURVIVAL_BAR) + i)
        for other in edges:
            stays -= load(tape, row(table, other.row + layout.LOG_HAZARD_BAR) + i)
        lost = load(tape, row(table, edge.row + layout.CUMULATIVE) + i)
        fraction = exp(log_chance - lost - load(tape, row(table, layout.LOG_SURVIVAL) + i))
        bar = load(tape, row(table, edge.row + layout.LOG_HAZARD_BAR) + i) + fraction * stays
        store(tape, out + i, bar)
        by_probability += bar
    for other in edges:
        if other.logit_slot != NONE:
            probability = math.exp(parameters[other.logit_slot] - normaliser)
            gradient[other.logit_slot] += total(by_probability) * (
                (other.row == edge.row) - probability
            )
    return out
