"""Compiled: hazard ratios exp(g) that vary during a sojourn.

The cumulative hazard is exp(g(0))·H₀ plus the integral of h₀·(exp(g) − exp(g(0))), which stays
bounded where h₀ is infinite. Each coefficient of g gets rows in the table, as a parameter does.
"""

from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, load, maximum, splat, store
from pymc_ms.families._registry import tabulate
from pymc_ms.likelihood.semi_markov._layout import CUMULATIVE, ENTRY_TIME, LOG_DURATION
from pymc_ms.likelihood.semi_markov._table import Table, row


@inlined
def _monomial(trend: Any, entry: Lanes, duration: Lanes) -> Lanes:
    value = time = entry + duration if trend.is_calendar else duration
    for _ in range(1, trend.power):
        value *= time
    return value


@inlined
def log_trend(trends: NDArray, parameters: NDArray, entry: Lanes, duration: Lanes) -> Lanes:
    """g, at a duration after an entry."""
    value = splat(0.0)
    for trend in trends:
        value += parameters[trend.slot] * _monomial(trend, entry, duration)
    return value


@compiled
def apply_trends(
    tape: NDArray,
    table: Table,
    edge: Any,
    given: tuple[NDArray, NDArray, NDArray, NDArray],
    log_ratios: tuple[float, float],
    scratch: int,
) -> None:
    """Turn an edge's rows, which hold h₀ and H₀, into those with the trends.

    ``given`` is the trends, all parameters, the family's constants, and a rule on (0, 1) as log
    nodes and then log weights. ``log_ratios`` is that which is in the rows, and g's part of that.
    """
    (trends, parameters, constants, rule), (log_ratio, included) = given, log_ratios
    size, out, zero = table.size, row(table, edge.row + CUMULATIVE), splat(0.0)
    own_rows, inner = 2 * (1 + edge.n_parameters) * size, scratch + size
    durations, entries = row(table, LOG_DURATION), row(table, ENTRY_TIME)
    for i in range(0, size, WIDTH):
        entry, duration = load(tape, entries + i), exp(load(tape, durations + i))
        ratio = exp(log_trend(trends, parameters, entry, zero) - included)
        for at in range(out + i, out + own_rows, 2 * size):
            store(tape, at, load(tape, at) * ratio)
        add_to(tape, out + size + i, log_trend(trends, parameters, entry, duration) - included)
        for k in range(trends.size):
            at = out + own_rows + 2 * k * size + i
            store(tape, at, load(tape, out + i) * _monomial(trends[k], entry, zero))
            store(tape, at + size, _monomial(trends[k], entry, duration))
    for node in range(rule.size // 2):
        for i in range(0, size, WIDTH):
            log_time = load(tape, durations + i) + rule[node]
            if edge.forward:
                log_time = log(load(tape, entries + i) + exp(log_time))
            store(tape, scratch + i, log_time)
        request = (parameters[edge.slot :], constants, log_ratio, tape, scratch, inner, size, False)
        tabulate((edge.family, request))
        for i in range(0, size, WIDTH):
            entry, log_duration = load(tape, entries + i), load(tape, durations + i)
            duration = exp(log_duration + rule[node])
            log_mass = load(tape, inner + size + i) + log_duration - included
            log_mass += rule[rule.size // 2 + node]
            now = exp(log_mass + log_trend(trends, parameters, entry, duration))
            then = exp(log_mass + log_trend(trends, parameters, entry, zero))
            add_to(tape, out + i, now - then)
            for at in range(2 * size + i, own_rows, 2 * size):
                add_to(tape, out + at, (now - then) * load(tape, inner + at + size))
            for k in range(trends.size):
                change = now * _monomial(trends[k], entry, duration)
                change -= then * _monomial(trends[k], entry, zero)
                add_to(tape, out + own_rows + 2 * k * size + i, change)
    for i in range(out, out + size, WIDTH):  # a rule that is far too coarse must not add survival
        store(tape, i, maximum(load(tape, i), 0.0))
