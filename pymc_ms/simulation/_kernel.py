"""Compiled: random paths. Each stay's length d solves S(d) = U, for a uniform U."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.jit import compile_entry, compiled
from pymc_ms._numerics.lanes import WIDTH, store
from pymc_ms.families._piecewise import PAST_A_CUT
from pymc_ms.kernels._packing import INTEGERS, MATRIX, NONE, NUMBERS
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._kernel import unpack_plan
from pymc_ms.kernels.sojourns._sojourns import Machine
from pymc_ms.kernels.sojourns._tables import fill, load_tables

#: In one subject's path; and tries at a path that agrees with its first row.
MOST_MOVES, MOST_TRIES = 100_000, 200_000


class Cohort(NamedTuple):
    """The subjects. Each is followed through its pieces, of which the last only marks the end."""

    bounds: NDArray
    times: NDArray
    periods: NDArray
    #: The time at which a piece's hazards are frozen, or NaN.
    frozen: NDArray
    #: By subject and state: the probability of starting there; and of keeping a path that is
    #: there when it reaches the piece `checked`.
    starts: NDArray
    accepted: NDArray
    checked: NDArray


@compiled
def look(
    machine: Machine, state: int, own: NDArray, tape: NDArray, entry: float, log_duration: float
) -> float:
    """Fill the table for one duration. Returns the cumulative hazard of leaving."""
    store(tape, layout.LOG_DURATION * WIDTH, log_duration)
    store(tape, layout.ENTRY_TIME * WIDTH, entry)
    fill((machine.plan, state, own, machine.span_rule, tape, WIDTH))
    return -tape[layout.LOG_SURVIVAL * WIDTH]


@compiled
def total_hazard(edges: NDArray, tape: NDArray, log_unit: float) -> float:
    """Of some edges, from the table, in a unit of time."""
    total = 0.0
    for edge in edges:
        total += math.exp(tape[(edge.row + layout.LOG_HAZARD) * WIDTH] + log_unit)
    return total


@compiled
def leave(
    machine: Machine,
    state: int,
    edges: NDArray,
    own: NDArray,
    tape: NDArray,
    times: tuple[float, ...],
    budget: float,
) -> tuple[float, float]:
    """When, in one piece, a cumulative hazard of ``budget`` is used up; or inf, and what is left.

    After a move the table holds the hazards then, and the second result is their log unit.
    """
    entry, start, end, frozen = times
    if not math.isnan(frozen):
        look(machine, state, own, tape, frozen + 4 * PAST_A_CUT * abs(frozen), math.log(1e-300))
        rate = total_hazard(edges, tape, 0.0)
        left = budget - rate * (end - start)
        return (math.inf, left) if left > 0 else (start + budget / rate, 0.0)
    low, high = math.log(max(start - entry, 1e-300)), math.log(end - entry)
    goal = budget + (look(machine, state, own, tape, entry, low) if start > entry else 0.0)
    at, spent = high, look(machine, state, own, tape, entry, high)
    if not spent > goal:
        return math.inf, goal - spent
    for _ in range(200):  # Newton's method in logs, where a power of time is a straight line
        low, high = (low, at) if spent > goal else (at, high)
        step = (
            math.log(goal / spent) * spent / total_hazard(edges, tape, at)
            if spent > 0
            else math.inf
        )
        if abs(step) < 1e-10 or high - low < 1e-10:
            break
        at = (
            at + step if low < at + step < high else max((low + high) / 2, high - 3 - abs(high) / 2)
        )
        spent = look(machine, state, own, tape, entry, at)
    return entry + math.exp(at), at


@compiled
def choose(weights: NDArray, uniform: float) -> int:
    """A place, with a chance in proportion to its weight."""
    left = uniform * weights.sum()
    for index in range(len(weights) - 1):
        left -= weights[index]
        if left < 0:
            return index
    return len(weights) - 1


@compiled
def _walk(
    machine: Machine,
    plan: layout.Plan,
    cohort: Cohort,
    subject: int,
    parameters: NDArray,
    rng: Any,
    scratch: tuple[NDArray, ...],
    out: tuple[NDArray, NDArray],
) -> int:
    """Write one path. Returns its length; 0 if it is rejected; or NONE if it has no room."""
    (tape, own, event_times, hazards) = scratch
    (times, states) = out
    piece, size, links = cohort.bounds[subject], 0, machine.links
    state, now = choose(cohort.starts[subject], rng.random()), cohort.times[piece]
    event_times[:] = math.nan
    while size < len(times):
        times[size], states[size], entry, budget = now, state, now, rng.standard_exponential()
        size, record = size + 1, plan.states[state]
        edges = plan.edges[record.first_edge : record.first_edge + record.n_edges]
        while True:
            if piece + 1 == cohort.bounds[subject + 1]:
                return size
            for slot in range(len(own)):
                own[slot] = parameters[cohort.periods[piece], slot]
            for link in range(len(links)):
                if links[link, 2 + state]:
                    event_times[link] = (
                        entry if math.isnan(event_times[link]) else event_times[link]
                    )
                    own[links[link, 1]] += own[links[link, 0]] * event_times[link]
            end, exit_time = cohort.times[piece + 1], math.inf
            if len(edges) and end > now:
                span = (entry, now, end, cohort.frozen[piece])
                exit_time, budget = leave(machine, state, edges, own, tape, span, budget)
            if exit_time < math.inf:
                break
            piece, now = piece + 1, max(now, end)
            if piece == cohort.checked[subject] and rng.random() >= cohort.accepted[subject, state]:
                return 0
        for index in range(len(edges)):
            hazards[index] = total_hazard(edges[index : index + 1], tape, budget)
        state = machine.targets[record.first_edge + choose(hazards[: len(edges)], rng.random())]
        now = max(exit_time, now + max(4e-16 * abs(now), 1e-300))
    return NONE


def _build_entry(version: int) -> Callable[..., int]:
    def run(
        machine: Any,
        cohort: Any,
        parameters: NDArray,
        rng: Any,
        first: int,
        out: tuple[NDArray, NDArray, NDArray],
    ) -> int:
        assert version > 0
        model, people, (times, states, lengths) = Machine(*machine), Cohort(*cohort), out
        plan, rows, top = unpack_plan(model.plan, model.span_rule), 0, 0
        for state in plan.states:
            rows = max(rows, state.n_rows)
        scratch = (
            np.empty(2 * rows * WIDTH),
            np.empty(parameters.shape[1]),
            np.empty(len(model.links)),
            np.empty(len(plan.states)),
        )
        for subject in range(first, len(lengths)):
            if top + MOST_MOVES > len(times):
                return subject
            room = times[top : top + MOST_MOVES], states[top : top + MOST_MOVES]
            for _ in range(MOST_TRIES):
                lengths[subject] = _walk(
                    model, plan, people, subject, parameters, rng, scratch, room
                )
                if lengths[subject]:
                    break
            if lengths[subject] <= 0:
                return subject + 1
            top += lengths[subject]
        return len(lengths)

    return run


@cache
def simulator() -> Any:
    """The compiled ``run(machine, cohort, parameters, rng, first, (times, states, lengths))``.

    It goes on from subject ``first`` until there is no room or one fails, and returns the next.
    """
    load_tables()
    machine = types.Tuple(
        [INTEGERS, NUMBERS, INTEGERS, types.Array(types.int64, 2, "C", readonly=True)]
    )
    cohort = types.Tuple([INTEGERS, NUMBERS, INTEGERS, NUMBERS, MATRIX, MATRIX, INTEGERS])
    out = types.Tuple([types.float64[::1], types.int64[::1], types.int64[::1]])
    signature = (
        machine,
        cohort,
        MATRIX,
        types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"),
        types.int64,
        out,
    )
    return compile_entry(_build_entry, signature, "simulator")
