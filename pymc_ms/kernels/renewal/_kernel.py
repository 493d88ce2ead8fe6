"""Compiled: the entry point of the renewal solver.

A task is a unit and three lags. What they mean, and what is written for it, depends on the mode.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.jit import compile_entry, compiled
from pymc_ms.kernels._packing import INTEGERS, MATRIX, NUMBERS
from pymc_ms.kernels.renewal._collocation import FREE, MOST_CELLS, Mesh, solve
from pymc_ms.kernels.renewal._hazards import fill_log_hazards
from pymc_ms.kernels.renewal._stay import begin_stay, follow, staying
from pymc_ms.kernels.renewal._work import (
    ENTERED,
    HAZARD,
    MISSED,
    NODES,
    PANELS,
    STOPPED,
    TIME,
    Settings,
    Transitions,
    Units,
    Work,
)
from pymc_ms.kernels.semi_markov._kernel import unpack_plan
from pymc_ms.kernels.sojourns._tables import load_tables

#: `solve`, with the error of the times under control, or that of the probabilities.
TIMES, PROBABILITIES = 0, 1
#: A stay's entry and two durations. Writes its cumulative hazard, its discounted length, and the
#: discounted probability of each edge between those.
STAYS = 2
#: An entry and a log duration. Writes each edge's log hazard.
LOG_HAZARDS = 3

#: A stay with no horizon is followed this far, and then continued as a power of the duration.
_FOREVER = 1e90


@compiled
def _one_stay(work: Work, unit: int, state: int, lags: NDArray, out: NDArray) -> None:
    size, end = work.plan.states[state].n_edges, min(lags[2], _FOREVER)
    for edge in range(size):
        for node in range(NODES):
            work.weights[edge, node] = 0.0
    begin_stay(work, lags[1], end)
    follow(work, unit, state, lags[0], (lags[1], end), (0.0, math.inf))
    out[0], out[1] = work.stay[HAZARD], work.stay[TIME]
    for edge in range(size):
        out[2 + edge] = work.weights[edge, 0]
    if lags[2] == math.inf and staying(work, end) * end > 1e-10 * out[1]:
        left, total = staying(work, end), 0.0
        for edge in range(size):
            total += math.exp(work.log_hazards[edge, NODES - 1])
        power = total * work.durations[NODES - 1]
        out[1] += left * end / (power - 1) if power > 1 + 1e-9 else math.inf
        if power > 1e-6:
            out[0] = math.inf
            for edge in range(size):
                out[2 + edge] += left * math.exp(work.log_hazards[edge, NODES - 1]) / total


def _build_entry(version: int) -> Callable[..., None]:
    def run(
        inputs: Any, parameters: NDArray, mode: int, state: int, tasks: Any, results: Any
    ) -> None:
        assert version > 0
        model, (owners, lags), (out, missed) = Transitions(*inputs[0]), tasks, results
        plan, size = unpack_plan(model.plan, model.span_rule), len(model.traits)
        rows = edges = solved = 0
        places = np.empty(size, np.int64)
        for index in range(size):
            rows = max(rows, plan.states[index].n_rows)
            edges = max(edges, plan.states[index].n_edges)
            is_solved = model.traits[index, ENTERED] > 0 and model.traits[index, STOPPED] == 0
            places[index] = solved if is_solved else -1
            solved += is_solved
        by_node, by_edge = np.zeros((7, NODES)), np.zeros((3, edges, NODES))
        work = Work(
            model,
            plan,
            Units(*inputs[1]),
            parameters,
            Settings(*inputs[2]),
            np.empty(4 * rows * NODES),
            np.empty(parameters.shape[1]),
            by_node[0],
            by_node[1],
            by_node[2],
            by_node[3],
            by_node[4],
            by_edge[0],
            by_edge[1],
            by_edge[2],
            by_node[5],
            np.zeros(edges),
            by_node[6],
        )
        cells, free = MOST_CELLS * (mode < STAYS), FREE * solved * (mode < STAYS)
        mesh = Mesh(
            np.empty(cells + 1),
            np.empty((cells, NODES, size, out.shape[2])),
            places,
            np.empty((free, free)),
            np.zeros((free + 1, out.shape[2])),
        )
        for task in range(len(owners)):
            unit, own = owners[task], lags[task]
            work.stay[MISSED] = work.stay[PANELS] = 0.0
            if mode == LOG_HAZARDS:
                work.log_durations[0], work.durations[0] = own[1], math.exp(own[1])
                fill_log_hazards(work, unit, state, own[0], 1)
                for edge in range(out.shape[2]):
                    out[task, 0, edge] = work.log_hazards[edge, 0]
            elif mode == STAYS:
                _one_stay(work, unit, state, own, out[task, 0])
            else:
                solve(work, mesh, unit, (own[0], own[1], own[2]), mode == TIMES, out[task])
            missed[task] = work.stay[MISSED]

    return run


@cache
def solver() -> Any:
    """The compiled ``run((model, units, settings), parameters, mode, state, tasks, results)``."""
    load_tables()
    table = types.Array(types.int64, 2, "C", readonly=True)
    inputs = [
        types.Tuple([INTEGERS, NUMBERS, INTEGERS, table, INTEGERS, NUMBERS, NUMBERS, NUMBERS]),
        types.Tuple([NUMBERS, INTEGERS, MATRIX, INTEGERS, NUMBERS]),
        types.Tuple([types.float64, types.float64, types.float64, types.boolean]),
    ]
    tasks = types.Tuple([INTEGERS, MATRIX])
    results = types.Tuple([types.float64[:, :, ::1], types.float64[::1]])
    signature = (types.Tuple(inputs), MATRIX, types.int64, types.int64, tasks, results)
    return compile_entry(_build_entry, signature, "renewal solver")
