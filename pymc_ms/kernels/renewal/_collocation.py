"""Compiled: the backward renewal equation, by Radau collocation.

Let Vᵢ(s) be an expectation up to the horizon T, for a subject who enters state i at s. Then

    Vᵢ(s) = Rᵢ(s) + Σⱼ ∫ₛᵀ exp(−r·(t − s)) qᵢⱼ(s, t) Vⱼ(t) dt,

where q is the density of the next move, and R is what the stay in i itself gives. V has two columns
for each state: the time spent there, and the probability of being there at T. It may also have
one for each edge: the number of such moves. It is smooth however
short the stays are, so it is held as a polynomial on each of a few cells. Those are found from T
backwards, each as wide as its last Legendre coefficients allow. The equations of one cell are
solved together, so a cycle may be gone round any number of times.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pymc_ms._numerics.jit import compiled
from pymc_ms.kernels.renewal._stay import CELL_NODES, begin_stay, follow, is_over, staying
from pymc_ms.kernels.renewal._work import (
    ENTERED,
    MEMORYLESS,
    MISSED,
    NODES,
    PANELS,
    STOPPED,
    TIME,
    Work,
)

#: A task is given up after this many cells, or this many panels for each state.
MOST_CELLS, _MOST_PANELS = 500, 500_000
#: The nodes of a cell at which V is unknown; the last is the next cell's first.
FREE = NODES - 1
_LAST = np.linalg.inv(legendre.legvander(2 * CELL_NODES - 1, FREE))[-2:].copy()


class Mesh(NamedTuple):
    """The cells so far, numbered from the horizon backwards, and the equations of the latest."""

    #: Cell c reaches from ``bounds[c + 1]`` to ``bounds[c]``.
    bounds: NDArray
    #: By cell, node, state and column.
    values: NDArray
    #: Each state's place among those whose V is solved for, or −1.
    places: NDArray
    matrix: NDArray
    known: NDArray


@compiled
def _when_stopped(work: Work, state: int, remaining: float, out: NDArray) -> None:
    size, discount = len(work.model.traits), work.settings.discount
    for column in range(len(out)):
        out[column] = 0.0
    out[state] = -math.expm1(-discount * remaining) / discount if discount else remaining
    out[size + state] = math.exp(-discount * remaining)


@compiled
def _expect(
    work: Work, mesh: Mesh, unit: int, state: int, at: tuple[float, float, int], row: int
) -> None:
    """Write the right-hand side of the equation in a row of `Mesh.known`.

    ``at`` is the entry, the duration from which the stay counts, and the cell in which that falls.
    Unless the row is the last, V is unknown in that cell, and its terms go into `Mesh.matrix`.
    """
    (entry, low, first), record, size = at, work.plan.states[state], len(mesh.places)
    out, is_open, traits = mesh.known[row], row < len(mesh.matrix), work.model.traits[state]
    for column in range(len(out)):
        out[column] = 0.0
    begin_stay(work, low, mesh.bounds[0] - entry)
    for cell in range(first, -1, -1):
        near, far = mesh.bounds[cell + 1], mesh.bounds[cell]
        for edge in range(record.n_edges):
            for node in range(NODES):
                work.weights[edge, node] = 0.0
        follow(work, unit, state, entry, (low, far - entry), (entry - near, far - near))
        for edge in range(record.n_edges):
            target = work.model.targets[record.first_edge + edge]
            for node in range(NODES):
                weight = work.weights[edge, node]
                if len(out) > 2 * size:
                    out[2 * size + record.first_edge + edge] += weight
                if is_open and cell == first and node < FREE and mesh.places[target] >= 0:
                    mesh.matrix[row, FREE * mesh.places[target] + node] -= weight
                else:
                    for column in range(len(out)):
                        out[column] += weight * mesh.values[cell, node, target, column]
        low = far - entry
        if is_over(work, low):
            break
        if cell == 0 or (traits[MEMORYLESS] > 0 and traits[ENTERED] > 0):
            for column in range(len(out)):
                out[column] += staying(work, low) * mesh.values[cell, FREE, state, column]
            break
    out[state] += work.stay[TIME]


@compiled
def _eliminate(matrix: NDArray, known: NDArray) -> None:
    """Gaussian elimination with partial pivoting. The solution takes the place of ``known``."""
    size, columns = len(matrix), known.shape[1]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(matrix[i, k]) > 4 * abs(matrix[best, k]) else best
        for j in range(k, size if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for j in range(columns if best != k else 0):
            known[k, j], known[best, j] = known[best, j], known[k, j]
        for i in range(k + 1, size):
            factor = matrix[i, k] / matrix[k, k]
            if factor != 0:
                for j in range(k + 1, size):
                    matrix[i, j] -= factor * matrix[k, j]
                for j in range(columns):
                    known[i, j] -= factor * known[k, j]
    for k in range(size - 1, -1, -1):
        for i in range(k + 1, size):
            for j in range(columns if matrix[k, i] else 0):
                known[k, j] -= matrix[k, i] * known[i, j]
        for j in range(columns):
            known[k, j] /= matrix[k, k]


@compiled
def _solve_cell(work: Work, mesh: Mesh, unit: int, cell: int) -> None:
    near, far, size = mesh.bounds[cell + 1], mesh.bounds[cell], len(mesh.places)
    values = mesh.values[cell]
    for state in range(size):
        for node in range(NODES if mesh.places[state] < 0 else 0):
            remaining = (mesh.bounds[0] - far) + (far - near) * (1 - CELL_NODES[node])
            _when_stopped(work, state, remaining, values[node, state])
        if cell == 0:
            _when_stopped(work, state, 0.0, values[FREE, state])
        for column in range(values.shape[2] if cell else 0):
            values[FREE, state, column] = mesh.values[cell - 1, 0, state, column]
    for state in range(size):
        for node in range(FREE if mesh.places[state] >= 0 else 0):
            row = FREE * mesh.places[state] + node
            for other in range(len(mesh.matrix)):
                mesh.matrix[row, other] = 1.0 if other == row else 0.0
            _expect(
                work, mesh, unit, state, (near + (far - near) * CELL_NODES[node], 0.0, cell), row
            )
    _eliminate(mesh.matrix, mesh.known)
    for state in range(size):
        for node in range(FREE if mesh.places[state] >= 0 else 0):
            for column in range(values.shape[2]):
                values[node, state, column] = mesh.known[FREE * mesh.places[state] + node, column]


@compiled
def _cell_error(work: Work, mesh: Mesh, cell: int, of_times: bool) -> float:
    """The last coefficients of V: relative to V for times, and as they are for probabilities."""
    values, size, worst = mesh.values[cell], len(mesh.places), 0.0
    for column in range(values.shape[2]):
        if (size <= column < 2 * size) == of_times:
            continue
        rounding = 1e-300
        for state in range(size):
            rounding += 1e-9 * abs(values[0, state, column]) * work.model.traits[state, ENTERED]
        for state in range(size):
            if work.model.traits[state, ENTERED]:
                before = last = largest = 0.0
                for node in range(NODES):
                    before += _LAST[0, node] * values[node, state, column]
                    last += _LAST[1, node] * values[node, state, column]
                    largest = max(largest, abs(values[node, state, column]))
                error = (abs(last) + 0.1 * abs(before)) / (largest + rounding if of_times else 1.0)
                if math.isnan(error):
                    return error
                worst = max(worst, error)
    return worst


@compiled
def _previous_kink(work: Work, unit: int, begin: float, far: float, horizon: float) -> float:
    """The latest lag before ``far`` at which V has a kink, or ``begin``."""
    units, latest, close = work.units, begin, 1e-12 * abs(horizon)
    for index in range(units.first_kink[unit], units.first_kink[unit + 1] + 1):
        lag = units.kinks[index] if index < units.first_kink[unit + 1] else horizon
        for echo in work.model.echoes:
            if lag <= horizon and latest + close < lag - echo < far - close:
                latest = lag - echo
    return latest


@compiled
def solve(
    work: Work,
    mesh: Mesh,
    unit: int,
    lags: tuple[float, float, float],
    of_times: bool,
    out: NDArray,
) -> None:
    """By state and column: V for a subject who is in that state at the first lag.

    The second lag is the horizon, and the third the time already spent in the state. Only the
    states whose row of ``out`` begins with a number are written.
    """
    (begin, horizon, spent), cell, traits = lags, 0, work.model.traits
    mesh.bounds[0], width = horizon, horizon - begin
    while mesh.bounds[cell] > begin:
        far = mesh.bounds[cell]
        limit = _previous_kink(work, unit, begin, far, horizon)
        if cell == MOST_CELLS or work.stay[PANELS] > _MOST_PANELS * len(traits):
            work.stay[MISSED] = 1.0
            for state in range(len(out)):
                for column in range(out.shape[1]):
                    out[state, column] = math.nan
            return
        mesh.bounds[cell + 1] = near = limit if far - limit < 1.3 * width else far - width
        missed, width = work.stay[MISSED], far - near
        _solve_cell(work, mesh, unit, cell)
        # An error counts by the chance of an entry in the cell, which is small in a narrow one.
        error = _cell_error(work, mesh, cell, of_times) * width / (far - begin)
        error /= work.settings.tolerance
        is_least = width < 1e-13 * abs(far) + 1e-200 * horizon
        if error > 1 and not is_least:
            # From time 0 a hazard may be infinite, and the cells then close in geometrically.
            is_at_zero = cell > 0 and work.units.starts[unit] + near == 0
            width *= 0.75 if is_at_zero else min(max(0.7 * error**-0.3, 0.03), 0.6)
            work.stay[MISSED] = missed
            continue
        if not error <= 1:
            work.stay[MISSED] = 1.0
        width *= 1e3 if math.isnan(error) else min(max(1.1 * (error + 1e-30) ** -0.2, 1.0), 6.0)
        cell += 1

    last = len(mesh.matrix)
    for state in range(len(out)):
        if math.isnan(out[state, 0]):
            continue
        if traits[state, STOPPED] or cell == 0:
            _when_stopped(work, state, horizon - begin, out[state])
            continue
        is_solved = traits[state, ENTERED] > 0 and (spent == 0 or traits[state, MEMORYLESS] > 0)
        if not is_solved:
            earlier = 0.0 if traits[state, MEMORYLESS] else spent
            _expect(work, mesh, unit, state, (begin - earlier, earlier, cell - 1), last)
        found = mesh.values[cell - 1, 0, state] if is_solved else mesh.known[last]
        for column in range(out.shape[1]):
            out[state, column] = found[column]
