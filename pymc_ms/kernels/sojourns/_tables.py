"""Compiled: the survival and hazards of one state, at given entry times and durations."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.elementary import exp
from pymc_ms._numerics.jit import by_symbol, compile_entry
from pymc_ms._numerics.lanes import WIDTH, load, store
from pymc_ms.families._registry import load_families
from pymc_ms.kernels._packing import INTEGERS, MATRIX, NUMBERS
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._kernel import unpack_plan
from pymc_ms.kernels.semi_markov.hazards._fill import fill_hazards
from pymc_ms.kernels.semi_markov.hazards._table import Table, row


class Tables(NamedTuple):
    """By row of parameters and duration; the hazards have a last axis by edge."""

    log_survival: NDArray
    #: Those of competing risks, also for a state in embedded-chain form.
    log_hazards: NDArray
    #: The families' own.
    cumulative: NDArray


_NAME = "hazard tables"
_FILL = (INTEGERS, types.int64, NUMBERS, NUMBERS, types.float64[::1], types.int64)
#: ``fill((plan, state, parameters, span_rule, tape, size))`` completes a table at the start of
#: the tape, whose log durations and entry times are set.
fill = by_symbol(_NAME, _FILL)


def _build_fill(version: int) -> Callable[..., None]:
    def run(
        planned: NDArray, state: int, own: NDArray, span: NDArray, tape: NDArray, size: int
    ) -> None:
        assert version > 0
        plan, table = unpack_plan(planned, span), Table(0, size)
        for i in range(0, size, WIDTH):
            duration = exp(load(tape, row(table, layout.LOG_DURATION) + i))
            entry = load(tape, row(table, layout.ENTRY_TIME) + i)
            store(tape, row(table, layout.EXIT_TIME) + i, entry + duration)
        fill_hazards(tape, table, plan.states[state], plan, own, span)

    return run


@cache
def load_tables() -> Any:
    """Compile what `fill` calls, or load it from disk."""
    load_families()
    return compile_entry(_build_fill, _FILL, _NAME, short_loops=True)


def _build_many(version: int) -> Callable[..., None]:
    def run(
        planned: NDArray,
        state: int,
        parameters: NDArray,
        span: NDArray,
        times: tuple[NDArray, NDArray],
        out: NDArray,
    ) -> None:
        assert version > 0
        plan, (entries, log_durations) = unpack_plan(planned, span), times
        record, length = plan.states[state], log_durations.shape[1]
        size = -(-length // WIDTH) * WIDTH
        tape = np.empty(2 * record.n_rows * size)
        for unit in range(len(parameters)):
            for i in range(size):
                at = min(i, length - 1)
                tape[layout.LOG_DURATION * size + i] = log_durations[unit % len(log_durations), at]
                tape[layout.ENTRY_TIME * size + i] = entries[at]
            fill((planned, state, parameters[unit], span, tape, size))
            for i in range(length):
                out[unit, i, 0] = tape[layout.LOG_SURVIVAL * size + i]
                for edge in range(record.n_edges):
                    first = plan.edges[record.first_edge + edge].row * size + i
                    out[unit, i, 1 + 2 * edge] = tape[first + layout.LOG_HAZARD * size]
                    out[unit, i, 2 + 2 * edge] = tape[first + layout.CUMULATIVE * size]

    return run


@cache
def tabulate_many() -> Any:
    """The compiled ``run(plan, state, parameters, span_rule, (entries, log_durations), out)``."""
    load_tables()
    times = types.Tuple([NUMBERS, MATRIX])
    signature = (INTEGERS, types.int64, MATRIX, NUMBERS, times, types.float64[:, :, ::1])
    return compile_entry(_build_many, signature, "hazard curves")
