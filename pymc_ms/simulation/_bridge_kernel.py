"""Compiled: paths given a subject's rows, by backward filtering and forward sampling.

Follow-up is cut into cells. A backward pass gives the chance of the later rows after entering each
state in the middle of each cell. A path then picks the cell of each move by those chances, and the
time within it from the exact hazards. What the cells leave wrong is put right by importance
weights: each path that is kept is resampled from several.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.jit import compile_entry, compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, gather, store
from pymc_ms.families._piecewise import PAST_A_CUT
from pymc_ms.kernels._packing import INTEGERS, MATRIX, NUMBERS
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._kernel import unpack_plan
from pymc_ms.kernels.sojourns._sojourns import Machine
from pymc_ms.kernels.sojourns._tables import fill, load_tables
from pymc_ms.simulation._kernel import choose, leave, look

MOST_MOVES = 5000


class Cells(NamedTuple):
    """One subject's. Factors are logs, and −inf where a thing cannot happen."""

    #: The edges of the cells.
    times: NDArray
    periods: NDArray
    #: The time at which a cell's hazards are frozen, or NaN.
    frozen: NDArray
    #: By cell and state: the rate of prompted visits, and the factor for staying past the cell.
    visit_rates: NDArray
    stays: NDArray
    #: By cell and edge: the factor for moving within the cell, and for moving at its very end.
    moves: NDArray
    jumps: NDArray
    #: By state, for starting there.
    starts: NDArray


class _Work(NamedTuple):
    machine: Machine
    plan: layout.Plan
    cells: Cells
    parameters: NDArray
    tape: NDArray
    own: NDArray
    event_times: NDArray
    #: By cell and state, the log chance of the later rows: on entering within it, and at its end.
    within: NDArray
    at_end: NDArray
    #: By cell, of one stay: the log weights of leaving within it and at its end; its cumulative
    #: hazard there; and the log of the mean chance that the former took for the later rows.
    options: NDArray
    #: By edge of one state.
    scratch: NDArray


@inlined
def _add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > -math.inf else max(a, b)


@compiled
def _set_own(work: _Work, state: int, cell: int, entry: float) -> None:
    """An event whose time is not known is taken to be at the entry."""
    links = work.machine.links
    for slot in range(len(work.own)):
        work.own[slot] = work.parameters[work.cells.periods[cell], slot]
    for link in range(len(links)):
        if links[link, 2 + state]:
            time = entry if math.isnan(work.event_times[link]) else work.event_times[link]
            work.own[links[link, 1]] += work.own[links[link, 0]] * time


@compiled
def _through(work: _Work, state: int, cell: int, entry: float) -> float:
    """The cumulative hazard in the rest of a cell. Lanes 1 and 2 are its middle and end."""
    tape, record, frozen = work.tape, work.plan.states[state], work.cells.frozen[cell]
    start, end = max(work.cells.times[cell], entry), work.cells.times[cell + 1]
    if not record.n_edges:
        return 0.0
    _set_own(work, state, cell, entry)
    if not math.isnan(frozen):
        look(
            work.machine,
            state,
            work.own,
            tape,
            frozen + 4 * PAST_A_CUT * abs(frozen),
            math.log(1e-300),
        )
        rate = 0.0
        for edge in work.plan.edges[record.first_edge : record.first_edge + record.n_edges]:
            rate += math.exp(tape[(edge.row + layout.LOG_HAZARD) * WIDTH])
        return rate * (end - start)
    first, last = math.log(max(start - entry, 1e-300)), math.log(max(end - entry, 1e-300))
    middle = math.log(max((start + end) / 2 - entry, 1e-300))
    store(tape, layout.LOG_DURATION * WIDTH, gather(first, middle, last, last))
    store(tape, layout.ENTRY_TIME * WIDTH, entry)
    fill((work.machine.plan, state, work.own, work.machine.span_rule, tape, WIDTH))
    survival = layout.LOG_SURVIVAL * WIDTH
    return max((tape[survival] if start > entry else 0.0) - tape[survival + 2], 0.0)


@compiled
def _onwards(
    work: _Work, state: int, factors: NDArray, later: NDArray, lane: int
) -> tuple[float, float]:
    """The logs of Σ hazard × factor × later chance, by edge in `scratch`, and of Σ hazard."""
    record, weighted, plain = work.plan.states[state], -math.inf, -math.inf
    for index in range(record.n_edges):
        edge = record.first_edge + index
        hazard = max(
            work.tape[(work.plan.edges[edge].row + layout.LOG_HAZARD) * WIDTH + lane], -700.0
        )
        work.scratch[index] = hazard + factors[edge] + later[work.machine.targets[edge]]
        weighted, plain = _add(weighted, work.scratch[index]), _add(plain, hazard)
    return weighted, plain


@compiled
def _stay(
    work: _Work, state: int, entry: float, cells: tuple[int, int]
) -> tuple[float, float, int]:
    """Fill `options` for some cells. Gives the logs of their sum and of staying; and the end."""
    data, total, alive = work.cells, -math.inf, 0.0
    for cell in range(cells[0], cells[1]):
        hazard, options = _through(work, state, cell, entry), work.options[cell]
        visits = data.visit_rates[cell, state] * (
            data.times[cell + 1] - max(data.times[cell], entry)
        )
        weighted, plain = _onwards(work, state, data.moves[cell], work.within[cell], 1)
        options[0], options[2] = -math.inf, hazard
        if weighted > -math.inf and hazard > 0:
            options[3] = weighted - plain - visits / 2
            options[0] = alive + math.log(-math.expm1(-hazard)) + options[3]
        alive -= hazard + visits
        options[1] = alive + _onwards(work, state, data.jumps[cell], work.at_end[cell], 2)[0]
        total, alive = _add(total, _add(options[0], options[1])), alive + data.stays[cell, state]
        if not alive > -math.inf:
            return total, -math.inf, cell + 1
    return total, alive, cells[1]


@compiled
def _filter(work: _Work) -> None:
    """Fill `within` and `at_end`, from the last cell back."""
    data, n_cells, n_states = work.cells, len(work.cells.periods), len(work.plan.states)
    for cell in range(n_cells - 1, -1, -1):
        end, middle = data.times[cell + 1], (data.times[cell] + data.times[cell + 1]) / 2
        has_jump = False
        for factor in data.jumps[cell]:
            has_jump |= factor > -math.inf
        for state in range(n_states):
            work.within[cell, state] = work.at_end[cell, state] = -math.inf
            if has_jump:
                total, alive, _ = _stay(work, state, end, (cell + 1, n_cells))
                work.at_end[cell, state] = _add(total, alive)
        rest = work.within[n_cells]
        for state in range(n_states):
            total, alive, _ = _stay(work, state, middle, (cell, cell + 1))
            if alive > -math.inf:
                later, last, _ = _stay(work, state, middle, (cell + 1, n_cells))
                total = _add(total, alive + _add(later, last))
            rest[state] = total
        for state in range(n_states):
            work.within[cell, state] = rest[state]
        for _ in range(n_states):  # further moves within the same cell
            for state in range(n_states):
                _stay(work, state, middle, (cell, cell + 1))
                work.within[cell, state] = _add(rest[state], work.options[cell, 0])


@compiled
def _pick(logs: NDArray, log_total: float, uniform: float) -> int:
    for index in range(len(logs)):
        logs[index] = math.exp(logs[index] - log_total)
    chosen = choose(logs, uniform)
    while not logs[chosen] > 0 and chosen:  # by rounding
        chosen -= 1
    return chosen


@compiled
def _walk(work: _Work, state: int, rng: Any, times: NDArray, states: NDArray) -> tuple[int, float]:
    """One path from a first state. Gives its length, and its log weight."""
    data, n_cells, links = work.cells, len(work.cells.periods), work.machine.links
    entry, first, log_weight = data.times[0], 0, 0.0
    for link in range(len(links)):
        work.event_times[link] = math.nan
    for size in range(MOST_MOVES):
        times[size], states[size], record = entry, state, work.plan.states[state]
        for link in range(len(links)):
            if links[link, 2 + state] and math.isnan(work.event_times[link]):
                work.event_times[link] = entry
        total, alive, end = _stay(work, state, entry, (first, n_cells))
        whole = _add(total, alive)
        log_weight, left, cell, kind = log_weight + whole, rng.random(), -1, 0
        if not whole > -math.inf or left < math.exp(alive - whole):
            return size + 1, log_weight
        left -= math.exp(alive - whole)
        for place in range(2 * first, 2 * end):
            chance = math.exp(work.options[place // 2, place % 2] - whole)
            if left >= 0 and chance > 0:
                cell, kind, left = place // 2, place % 2, left - chance
        if cell < 0:
            return size + 1, log_weight
        start, stop = max(data.times[cell], entry), data.times[cell + 1]
        if kind:
            _through(work, state, cell, entry)
            weighted, _ = _onwards(work, state, data.jumps[cell], work.at_end[cell], 2)
            entry, first = stop, cell + 1
        else:
            edges = work.plan.edges[record.first_edge : record.first_edge + record.n_edges]
            budget = -math.log1p(
                math.expm1(-work.options[cell, 2]) * (1 - rng.random()) * (1 - 1e-9)
            )
            _set_own(work, state, cell, entry)
            span = entry, start, stop, data.frozen[cell]
            time = leave(work.machine, state, edges, work.own, work.tape, span, budget)[0]
            time = min(max(time, start + 4e-16 * abs(start)), stop - 4e-16 * abs(stop))
            weighted, plain = _onwards(work, state, data.moves[cell], work.within[cell], 0)
            visits = data.visit_rates[cell, state] * (time - start)
            log_weight += weighted - plain - visits - work.options[cell, 3]
            entry, first = max(time, entry), cell
        edge = _pick(work.scratch[: record.n_edges], weighted, rng.random())
        state = work.machine.targets[record.first_edge + edge]
        log_weight -= work.at_end[cell, state] if kind else work.within[cell, state]
    return MOST_MOVES, -math.inf


def _build_entry(version: int) -> Callable[..., Any]:
    def run(machine: Any, cells: Any, parameters: NDArray, rng: Any, sizes: tuple[int, int]) -> Any:
        assert version > 0
        model, data, (n_draws, n_tries) = Machine(*machine), Cells(*cells), sizes
        plan, rows, n_cells = unpack_plan(model.plan, model.span_rule), 0, len(data.periods)
        for record in plan.states:
            rows = max(rows, record.n_rows)
        n_states = len(plan.states)
        work = _Work(
            model,
            plan,
            data,
            parameters,
            np.zeros(2 * rows * WIDTH),
            np.empty(parameters.shape[1]),
            np.full(len(model.links), math.nan),
            np.empty((n_cells + 1, n_states)),
            np.empty((n_cells, n_states)),
            np.zeros((n_cells, 4)),
            np.empty(n_states),
        )
        _filter(work)
        firsts, whole, chances = data.starts.copy(), -math.inf, np.empty(n_states)
        for state in range(n_states):
            if firsts[state] > -math.inf:
                total, alive, _ = _stay(work, state, data.times[0], (0, n_cells))
                firsts[state] += _add(total, alive)
                whole = _add(whole, firsts[state])
        times, states = np.empty((2, MOST_MOVES)), np.empty((2, MOST_MOVES), np.int64)
        kept, log_weights = [(0, 0.0, 0)][:0], np.full((n_draws, n_tries), -math.inf)
        for draw in range(n_draws if whole > -math.inf else 0):
            held, length, log_sum = 0, 0, -math.inf
            for attempt in range(n_tries):
                for state in range(n_states):
                    chances[state] = firsts[state]
                state = _pick(chances, whole, rng.random())
                size, log_weight = _walk(work, state, rng, times[1 - held], states[1 - held])
                if log_weight > -math.inf:
                    log_weights[draw, attempt] = log_weight = (
                        log_weight + data.starts[state] - firsts[state]
                    )
                    log_sum = _add(log_sum, log_weight)
                    if rng.random() <= math.exp(log_weight - log_sum):
                        held, length = 1 - held, size
            for place in range(length):
                kept.append((draw, times[held, place], states[held, place]))
        out = np.empty((len(kept), 3))
        for place in range(len(kept)):
            out[place, 0], out[place, 1], out[place, 2] = kept[place]
        return out, log_weights

    return run


@cache
def bridger() -> Any:
    """The compiled ``run(machine, cells, parameters, rng, (draws, tries))``.

    It gives a row of draw, time and state for each stay; and the log weights, by draw and try.
    """
    load_tables()
    machine = types.Tuple(
        [INTEGERS, NUMBERS, INTEGERS, types.Array(types.int64, 2, "C", readonly=True)]
    )
    cells = types.Tuple([NUMBERS, INTEGERS, NUMBERS, MATRIX, MATRIX, MATRIX, MATRIX, NUMBERS])
    rng = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
    signature = machine, cells, MATRIX, rng, types.UniTuple(types.int64, 2)
    return compile_entry(_build_entry, signature, "sampler of histories")
