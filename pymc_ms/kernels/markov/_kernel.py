"""Compiled: the kernel's entry point, which owns the working memory."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_ms._numerics.jit import by_symbol, compile_entry, compiled, pasted
from pymc_ms._numerics.lanes import WIDTH
from pymc_ms.families._registry import load_families
from pymc_ms.kernels._packing import IMPOSSIBLE, KERNEL_SIGNATURE, part
from pymc_ms.kernels.markov import _layout as layout
from pymc_ms.kernels.markov._exponential import MOST_SQUARES, MOST_TERMS, MOST_TRACES, TRACE_HEAD
from pymc_ms.kernels.markov._layout import Places, Plan
from pymc_ms.kernels.markov._segments import Bundle, run_bundle

_NAME = "Markov kernel"
#: For compiled callers, once `kernel` has been called.
call_kernel = by_symbol(_NAME, KERNEL_SIGNATURE)


@register_jitable
def _unpack(planned: NDArray, times: NDArray) -> Plan:
    return Plan(
        part(planned, 0),
        part(planned, 1).view(layout.EDGE),
        part(planned, 2).view(layout.TERM),
        part(planned, 3).view(np.float64),
        part(planned, 4).view(layout.SEGMENT),
        part(planned, 5),
        part(planned, 6),
        part(planned, 7).view(layout.KIND),
        part(planned, 8).view(layout.FACTOR),
        part(planned, 9),
        part(planned, 10).view(np.float64),
        part(planned, 11),
        part(planned, 12),
        part(planned, 13).view(np.float64),
        part(planned, 14).view(np.float64),
        times,
    )


@compiled
def _lay_out(plan: Plan, cells: int, n_slots: int) -> Places:
    states, edges, nodes = WIDTH * plan.sizes[1], WIDTH * plan.edges.size, 2 * cells + 1
    live = 2 * edges
    times = live + 2 * states + 2 * WIDTH
    rates = times + 3 * WIDTH * nodes
    moves = rates + 2 * nodes * edges
    total = moves + 2 * (edges + states)
    terms = total + 4 * states + (MOST_SQUARES + 2) * WIDTH
    trace_size = TRACE_HEAD + (MOST_TERMS + plan.sizes[1] + 1) * states
    squares = terms + trace_size
    traces = squares + (MOST_SQUARES + 2) * plan.sizes[1] * states
    vectors = traces + min(nodes, MOST_TRACES) * trace_size
    stops = vectors + (nodes + 1) * states
    table = stops + plan.sizes[2] * states
    return Places(
        states=states,
        edges=edges,
        allowed=0,
        jumps=edges,
        live=live,
        kept=live + states,
        is_jump=live + 2 * states,
        conditions=live + 2 * states + WIDTH,
        times=times,
        log_times=times + WIDTH * nodes,
        log_weights=times + 2 * WIDTH * nodes,
        rates=rates,
        rates_bar=rates + nodes * edges,
        moves=moves,
        stays=moves + edges,
        moves_bar=moves + edges + states,
        stays_bar=moves + 2 * edges + states,
        total=total,
        bar=total + states,
        carry=total + 2 * states,
        spare=total + 3 * states,
        divisors=total + 4 * states,
        terms=terms,
        squares=squares,
        traces=traces,
        trace_size=trace_size,
        vectors=vectors,
        stops=stops,
        table=table,
        end=table + (3 + 2 * n_slots) * (nodes + WIDTH),
    )


@pasted
def _queue_segments(plan: Plan, chosen: NDArray, from_zero: int, queue: NDArray) -> int:
    size = 0
    for subject in chosen:
        for segment in range(plan.first_segment[subject], plan.first_segment[subject + 1]):
            if plan.segments[segment].from_zero == from_zero:
                queue[size] = segment
                size += 1
    return size


@pasted
def _bundle(plan: Plan, queue: NDArray, rule: tuple[NDArray, NDArray, NDArray]) -> Bundle:
    """The first four segments of a queue, under the finest rule that any of them has."""
    last = min(queue.size, WIDTH) - 1
    segments = (queue[0], queue[min(1, last)], queue[min(2, last)], queue[last])
    finest = plan.segments[queue[0]].subject
    for segment in segments:
        if rule[1][plan.segments[segment].subject] > rule[1][finest]:
            finest = plan.segments[segment].subject
    cells = rule[0][finest]
    first_cells = rule[1][finest] if plan.segments[queue[0]].from_zero else cells
    return Bundle(segments, last + 1, cells, first_cells, rule[2][finest])


@compiled
def _settle(plan: Plan, chosen: NDArray, results: tuple[NDArray, ...]) -> None:
    """Where a log-likelihood or gradient is no number, make them −inf and 0."""
    loglik, gradient, _ = results
    for subject in chosen:
        first, end = plan.first_period[subject], plan.first_period[subject + 1]
        check = loglik[subject]
        for period in range(first, end):
            for slot in range(gradient.shape[1]):
                check += gradient[period, slot]
        if not (math.isfinite(check) and loglik[subject] > IMPOSSIBLE):
            loglik[subject] = -math.inf
            for period in range(first, end):
                for slot in range(gradient.shape[1]):
                    gradient[period, slot] = 0.0


def _build_entry(version: int) -> Callable[..., None]:
    def run(
        parameters: NDArray,
        packed: tuple[NDArray, NDArray, NDArray, NDArray],
        chosen: NDArray,
        results: tuple[NDArray, NDArray, NDArray],
        negligible: float,
    ) -> None:
        assert version > 0
        plan = _unpack(packed[0], packed[1])
        rule = (part(packed[2], 0), part(packed[2], 1), packed[3])
        most_cells = n_segments = 0
        for subject in chosen:
            most_cells = max(most_cells, rule[1][subject])
            n_segments += plan.first_segment[subject + 1] - plan.first_segment[subject]
        at = _lay_out(plan, most_cells, parameters.shape[1])
        tape, queue = np.empty(at.end), np.empty(n_segments, np.int64)
        for from_zero in range(2):
            size = _queue_segments(plan, chosen, from_zero, queue)
            for first in range(0, size, WIDTH):
                run_bundle(
                    tape, at, plan, parameters, _bundle(plan, queue[first:size], rule), results
                )
        _settle(plan, chosen, results)

    return run


@cache
def kernel() -> Any:
    """The compiled entry point."""
    load_families()
    return compile_entry(_build_entry, KERNEL_SIGNATURE, _NAME, short_loops=True)
