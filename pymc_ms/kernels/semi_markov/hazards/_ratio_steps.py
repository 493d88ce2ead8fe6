"""Compiled: hazard ratios that step at thresholds of the duration, or of the panel's time.

Let B(u) be the cumulative hazard without the steps, up to the duration u, and R(u) their ratio.
Summing the pieces by parts gives, for a sojourn of length d that passes steps at durations cₖ,

    H = R(d)·B(d) + Σₖ (R just before cₖ − R just after cₖ)·B(cₖ).

So a step costs one more table of the family, and needs no quadrature. Each step's coefficient
gets rows in the table, after those of the time effects.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, load, splat, store, total, where_less
from pymc_ms.families._base import hazard_ratio, unless_saturated
from pymc_ms.families._registry import tabulate
from pymc_ms.kernels.semi_markov._layout import CUMULATIVE, ENTRY_TIME, EXIT_TIME, LOG_DURATION
from pymc_ms.kernels.semi_markov.hazards._forward import ROUNDING, tabulate_forward
from pymc_ms.kernels.semi_markov.hazards._table import Table, row
from pymc_ms.kernels.semi_markov.hazards._time_effects import apply_time_effects


class _Steps(NamedTuple):
    """One edge's steps, and where their rows are."""

    records: NDArray
    #: The threshold and the onset of each.
    times: NDArray
    parameters: NDArray
    #: Where the edge's rows start on the tape, and where those of the steps do.
    out: int
    first_row: int


@inlined
def _reached_at(steps: _Steps, k: int, entry: Lanes) -> Lanes:
    """The duration at which a step comes; not above 0 if it came before the entry."""
    threshold = splat(steps.times[2 * k])
    return threshold - entry if steps.records[k].is_calendar else threshold


@inlined
def _comes_before(steps: _Steps, j: int, k: int, entry: Lanes) -> Lanes:
    """1 where step j comes before step k, and otherwise 0. Their order settles a tie."""
    first, second = _reached_at(steps, j, entry), _reached_at(steps, k, entry)
    return where_less(second, first, 0.0, 1.0) if j < k else where_less(first, second, 1.0, 0.0)


@compiled
def _apply_final_ratio(tape: NDArray, table: Table, steps: _Steps) -> None:
    """Multiply by R(d), and write the steps' rows for that term."""
    size, out = table.size, steps.out
    for i in range(0, size, WIDTH):
        entry = load(tape, row(table, ENTRY_TIME) + i)
        duration, log_ratio = exp(load(tape, row(table, LOG_DURATION) + i)), splat(0.0)
        for k in range(steps.records.size):
            step, reached = steps.records[k], _reached_at(steps, k, entry)
            time = load(tape, row(table, EXIT_TIME) + i) if step.is_calendar else duration
            acts = where_less(0.0, reached, where_less(time, steps.times[2 * k + 1], 0.0, 1.0), 1.0)
            passed = where_less(0.0, reached, where_less(reached, duration, 1.0, 0.0), 1.0)
            log_ratio += steps.parameters[step.slot] * passed
            add_to(tape, out + size + i, steps.parameters[step.slot] * acts)
            store(tape, steps.first_row + 2 * k * size + i, passed)
            store(tape, steps.first_row + (2 * k + 1) * size + i, acts)
        ratio = unless_saturated(hazard_ratio(log_ratio), load(tape, out + i))
        for at in range(out + i, steps.first_row, 2 * size):
            store(tape, at, load(tape, at) * ratio)
        for k in range(steps.records.size):
            at = steps.first_row + 2 * k * size + i
            store(tape, at, load(tape, at) * load(tape, out + i))


@inlined
def _is_inside(tape: NDArray, table: Table, steps: _Steps, k: int, i: int) -> Lanes:
    """1 where a step comes during the sojourn, and otherwise 0."""
    reached = _reached_at(steps, k, load(tape, row(table, ENTRY_TIME) + i))
    duration = exp(load(tape, row(table, LOG_DURATION) + i))
    return where_less(0.0, reached, where_less(reached, duration, 1.0, 0.0), 0.0)


@compiled
def _clip_times(tape: NDArray, table: Table, steps: _Steps, k: int, clipped: Table) -> bool:
    """Set the times of sojourns that end at a step. Returns whether any sojourn passes it."""
    passing = splat(0.0)
    for i in range(0, table.size, WIDTH):
        entry, inside = load(tape, row(table, ENTRY_TIME) + i), _is_inside(tape, table, steps, k, i)
        reached, whole = _reached_at(steps, k, entry), load(tape, row(table, LOG_DURATION) + i)
        exit_time = where_less(0.0, inside, entry + reached, load(tape, row(table, EXIT_TIME) + i))
        store(tape, row(clipped, LOG_DURATION) + i, where_less(0.0, inside, log(reached), whole))
        store(tape, row(clipped, ENTRY_TIME) + i, entry)
        store(tape, row(clipped, EXIT_TIME) + i, exit_time)
        passing += inside
    return total(passing) > 0


@compiled
def _add_step(tape: NDArray, table: Table, steps: _Steps, k: int, clipped: int) -> None:
    """Add the term of one step, given where the rows of B(cₖ) start."""
    size, out = table.size, steps.out
    for i in range(0, size, WIDTH):
        entry, inside = load(tape, row(table, ENTRY_TIME) + i), _is_inside(tape, table, steps, k, i)
        log_before = splat(0.0)
        for j in range(steps.records.size):
            log_before += steps.parameters[steps.records[j].slot] * _comes_before(
                steps, j, k, entry
            )
        before = inside * hazard_ratio(log_before)
        after = inside * hazard_ratio(log_before + steps.parameters[steps.records[k].slot])
        for offset in range(i, steps.first_row - out, 2 * size):
            add_to(tape, out + offset, (before - after) * load(tape, clipped + offset))
        cumulative = load(tape, clipped + i)
        add_to(tape, out + i, ROUNDING * (before + after) * cumulative)
        for j in range(steps.records.size):
            factor = -after if j == k else (before - after) * _comes_before(steps, j, k, entry)
            add_to(tape, steps.first_row + 2 * j * size + i, factor * cumulative)


@compiled
def apply_steps(
    tape: NDArray,
    table: Table,
    edge: Any,
    given: tuple[NDArray, NDArray, NDArray, NDArray],
    log_ratios: tuple[float, float],
    scratch: int,
) -> None:
    """Turn an edge's rows, which hold the hazard without its steps, into those with them.

    The arguments are those of `apply_time_effects`, but with the whole plan's time effects and
    constants.
    """
    all_effects, parameters, all_constants, rule = given
    first_step, first_time = (
        edge.first_effect + edge.n_effects,
        edge.first_constant + edge.n_constants,
    )
    time_effects = all_effects[edge.first_effect : first_step]
    constants = all_constants[edge.first_constant : first_time]
    size, out = table.size, row(table, edge.row + CUMULATIVE)
    own_rows = 2 * (1 + edge.n_parameters + edge.n_effects) * size
    records = all_effects[first_step : first_step + edge.n_steps]
    steps = _Steps(records, all_constants[first_time:], parameters, out, out + own_rows)
    _apply_final_ratio(tape, table, steps)
    clipped = Table(scratch, size)
    rows = row(clipped, edge.row + CUMULATIVE)
    family = (parameters[edge.slot :], constants, log_ratios[0])
    for k in range(edge.n_steps):
        if not _clip_times(tape, table, steps, k, clipped):
            continue
        if edge.forward:
            tabulate_forward(tape, clipped, edge, family, rows + own_rows)
        else:
            tabulate((edge.family, (*family, tape, row(clipped, LOG_DURATION), rows, size, True)))
        if time_effects.size:
            inputs = (time_effects, parameters, constants, rule)
            apply_time_effects(tape, clipped, edge, inputs, log_ratios, rows + own_rows)
        _add_step(tape, table, steps, k, rows)
