"""Compiled: hazard ratios exp(g) that vary during a sojourn.

The cumulative hazard is exp(g(0))·H₀ plus the integral of h₀·(exp(g) − exp(g(0))), which stays
bounded where h₀ is infinite. Each coefficient of g gets rows in the table, as a parameter does.
Where h₀ jumps, each piece has its own copy of the rule.
"""

import math
from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, lane, load, maximum, minimum, splat, store, total
from pymc_ms.families._registry import tabulate
from pymc_ms.kernels.semi_markov._layout import CUMULATIVE, ENTRY_TIME, LOG_DURATION
from pymc_ms.kernels.semi_markov.hazards._series import apply_series
from pymc_ms.kernels.semi_markov.hazards._table import Table, row

#: Rows of scratch: g(0); and the duration at which a piece begins, its width and the log of that.
_AT_ENTRY, _LOW, _WIDTH, _LOG_WIDTH = range(4)


@inlined
def _monomial(effect: Any, entry: Lanes, duration: Lanes) -> Lanes:
    value = time = entry + duration if effect.is_calendar else duration
    for _ in range(1, effect.power):
        value *= time
    return value


@inlined
def _scale_factor(edge: Any, time_effects: NDArray, parameters: NDArray) -> float:
    """What a time effect in the log scale is multiplied by: −shape."""
    for effect in time_effects:
        if effect.in_scale:
            return -math.exp(parameters[edge.slot])
    return 1.0


@inlined
def _log_time_effect(g: tuple[NDArray, NDArray, float], entry: Lanes, duration: Lanes) -> Lanes:
    """g at a duration after an entry, given the effects, parameters and scale's factor."""
    (time_effects, parameters, factor), value = g, splat(0.0)
    for effect in time_effects:
        coefficient = parameters[effect.slot] * (factor if effect.in_scale else 1.0)
        value += coefficient * _monomial(effect, entry, duration)
    return value


@compiled
def effect_at_entry(edge: Any, time_effects: NDArray, parameters: NDArray, entry: float) -> float:
    """g, as a sojourn begins."""
    g = (time_effects, parameters, _scale_factor(edge, time_effects, parameters))
    return lane(_log_time_effect(g, splat(entry), splat(0.0)), 0)


@compiled
def _chain_through_shape(
    tape: NDArray, table: Table, edge: Any, g: tuple[NDArray, NDArray, float]
) -> None:
    """From derivatives by −shape × a slot, to those by that slot and by the log shape."""
    (time_effects, parameters, factor), size = g, table.size
    by_log_shape = row(table, edge.row + CUMULATIVE + 2)
    for k in range(time_effects.size):
        by_effect = by_log_shape + 2 * (edge.n_parameters + k) * size
        for i in range(0, 2 * size * time_effects[k].in_scale, WIDTH):
            by_slot = factor * load(tape, by_effect + i)
            store(tape, by_effect + i, by_slot)
            add_to(tape, by_log_shape + i, parameters[time_effects[k].slot] * by_slot)


@compiled
def _enter_piece(
    tape: NDArray, table: Table, edge: Any, cuts: NDArray, piece: int, notes: Table
) -> bool:
    """Note the part of each sojourn in one piece of the family. Returns whether any has one."""
    time = splat(0.0)
    for i in range(0, table.size, WIDTH):
        log_width = load(tape, row(table, LOG_DURATION) + i)
        low, width = splat(0.0), exp(log_width)
        if edge.n_jumps:
            origin = load(tape, row(table, ENTRY_TIME) + i) if edge.forward else splat(0.0)
            high = minimum((cuts[piece] if piece < edge.n_jumps else math.inf) - origin, width)
            low = maximum(cuts[piece - 1] - origin, 0.0) if piece else low
            width = maximum(high - low, 0.0)
            log_width = log(width)
        store(tape, row(notes, _LOW) + i, low)
        store(tape, row(notes, _WIDTH) + i, width)
        store(tape, row(notes, _LOG_WIDTH) + i, log_width)
        time += width
    return total(time) > 0


@inlined
def _add_node(
    tape: NDArray,
    table: Table,
    edge: Any,
    g: tuple[NDArray, NDArray, float],
    node: tuple[float, float],
    notes: Table,
) -> None:
    """Add one node's term, given its place and log weight. The family's rows precede the notes."""
    time_effects, (x, log_weight), zero = g[0], node, splat(0.0)
    size, out = table.size, row(table, edge.row + CUMULATIVE)
    own_rows = 2 * (1 + edge.n_parameters) * size
    log_hazards = notes.start - own_rows + size
    for i in range(0, size, WIDTH):
        entry = load(tape, row(table, ENTRY_TIME) + i)
        duration = load(tape, row(notes, _LOW) + i) + x * load(tape, row(notes, _WIDTH) + i)
        log_mass = load(tape, log_hazards + i) + load(tape, row(notes, _LOG_WIDTH) + i) + log_weight
        now = exp(log_mass + _log_time_effect(g, entry, duration))
        then = exp(log_mass + load(tape, row(notes, _AT_ENTRY) + i))
        add_to(tape, out + i, now - then)
        for at in range(2 * size + i, own_rows, 2 * size):
            add_to(tape, out + at, (now - then) * load(tape, log_hazards + at))
        for k in range(time_effects.size):
            change = now * _monomial(time_effects[k], entry, duration)
            change -= then * _monomial(time_effects[k], entry, zero)
            add_to(tape, out + own_rows + 2 * k * size + i, change)


@compiled
def apply_time_effects(
    tape: NDArray,
    table: Table,
    edge: Any,
    given: tuple[NDArray, NDArray, NDArray, NDArray],
    log_ratios: tuple[float, float],
    scratch: int,
) -> None:
    """Turn an edge's rows, which hold h₀ and H₀, into those with the time effects.

    ``given`` is the time effects, all parameters, the family's constants, and a rule on (0, 1) as
    log nodes and then log weights. ``log_ratios`` is the rows' log ratio, and g's part of it.
    """
    (time_effects, parameters, constants, rule), (log_ratio, included) = given, log_ratios
    size, out, zero = table.size, row(table, edge.row + CUMULATIVE), splat(0.0)
    own_rows, inner = 2 * (1 + edge.n_parameters) * size, scratch + size
    durations, entries = row(table, LOG_DURATION), row(table, ENTRY_TIME)
    g = (time_effects, parameters, _scale_factor(edge, time_effects, parameters))
    notes, n_nodes = Table(inner + own_rows, size), rule.size // 2
    request = (parameters[edge.slot :], constants, log_ratio, tape, scratch, inner, size, False)
    for i in range(0, size, WIDTH):
        entry, duration = load(tape, entries + i), exp(load(tape, durations + i))
        at_entry = _log_time_effect(g, entry, zero)
        store(tape, row(notes, _AT_ENTRY) + i, at_entry)
        ratio = exp(at_entry - included)
        for at in range(out + i, out + own_rows, 2 * size):
            store(tape, at, load(tape, at) * ratio)
        add_to(tape, out + size + i, _log_time_effect(g, entry, duration) - included)
        for k in range(time_effects.size):
            at = out + own_rows + 2 * k * size + i
            store(tape, at, load(tape, out + i) * _monomial(time_effects[k], entry, zero))
            store(tape, at + size, _monomial(time_effects[k], entry, duration))
    n_pieces = edge.n_jumps + 1
    if edge.has_series:
        slope = lane(_log_time_effect(g, zero, splat(1.0)), 0)
        n_pieces = 0 if apply_series(tape, table, edge, parameters, slope, scratch) else 1
    for piece in range(n_pieces):
        is_reached = _enter_piece(tape, table, edge, constants, piece, notes)
        for node in range(n_nodes * is_reached):
            x = math.exp(rule[node])
            for i in range(0, size, WIDTH):
                log_time = load(tape, row(notes, _LOG_WIDTH) + i) + rule[node]
                if edge.forward or piece:
                    time = load(tape, row(notes, _LOW) + i) + x * load(tape, row(notes, _WIDTH) + i)
                    log_time = log(time + load(tape, entries + i) if edge.forward else time)
                store(tape, scratch + i, log_time)
            tabulate((edge.family, request))
            _add_node(tape, table, edge, g, (x, rule[n_nodes + node] - included), notes)
    _chain_through_shape(tape, table, edge, g)
    for i in range(out, out + size, WIDTH):  # a rule that is far too coarse must not add survival
        store(tape, i, maximum(load(tape, i), 0.0))
