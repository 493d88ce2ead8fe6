"""Expected lengths of time: integrals of the states' probabilities."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from pymc_ms._messages import warn
from pymc_ms.data._labels import as_labels
from pymc_ms.errors import FitWarning
from pymc_ms.model._options import state_of
from pymc_ms.model._problem import Problem
from pymc_ms.prediction._estimand import Estimand, Evaluator, Point, read_times
from pymc_ms.prediction._population import default_start
from pymc_ms.prediction._states import avoidance, occupancy

_SIZES = (6, 10, 16, 26, 42, 68, 110)


def _nodes(edges: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """A Gauss rule on each piece, graded towards its start, where a probability may be a root."""
    roots, weights = roots_jacobi(size, 0, 1)
    lengths = np.diff(edges)[:, None]
    return (edges[:-1, None] + lengths * ((1 + roots) / 2) ** 2).ravel(), (
        lengths * weights / 2
    ).ravel()


def _integral(
    problem: Problem,
    curve: Callable[[NDArray], Estimand],
    begin: float,
    horizon: Any,
    discount: float,
) -> Estimand:
    """Of a curve by profile, time and state, from ``begin`` to each horizon."""
    ends, rate = read_times(horizon, begin, "horizon"), read_times(discount, -np.inf, "discount")[0]
    hazards, grid = problem.design.hazards, problem.design.process.piecewise
    kinks = [
        c for h in hazards for c in (*h.kinks("forward"), *(begin + d for d in h.kinks("reset")))
    ]
    edges = np.unique([begin, *ends, *kinks, *(grid if isinstance(grid, np.ndarray) else ())])
    edges = (
        edges[(edges >= begin) & (edges <= ends.max())]
        if ends.max() > begin
        else np.array([begin] * 2)
    )

    def with_rule(size: int, points: Sequence[Point], accuracy: float) -> Evaluator:
        times, weights = _nodes(edges, size)
        matrix = weights * np.exp(-rate * (times - begin)) * (times < ends[:, None])
        inner = curve(times).prepare(points, accuracy)
        return lambda point: matrix @ inner(point)

    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        before = None
        for size in _SIZES:
            function = with_rule(size, points, accuracy)
            values = np.array([function(point) for point in points])
            if before is not None and np.abs(values - before).mean(
                axis=0
            ).max() <= 3 * accuracy * np.ptp(edges):
                break
            before = values
        else:
            warn("The integral over time did not settle. Try a nearer horizon.", FitWarning)
        return function if np.ndim(horizon) else lambda point: function(point)[:, 0]

    shape = curve(edges[-1:])
    coords = {
        "profile": shape.coords["profile"],
        **({"time": ends} if np.ndim(horizon) else {}),
        "state": shape.coords["state"],
    }
    return shape._replace(name="time in state", coords=coords, prepare=prepare, scale="positive")


def time_in_state(
    problem: Problem,
    horizon: Any,
    profiles: Any,
    start: float | None,
    state: Hashable,
    discount: float,
) -> Estimand:
    """By profile, horizon if there are several, and state."""
    begin = default_start(problem) if start is None else start
    return _integral(
        problem,
        lambda times: occupancy(problem, times, profiles, begin, state),
        begin,
        horizon,
        discount,
    )


def time_until(
    problem: Problem, states: Any, horizon: Any, profiles: Any, start: float | None, state: Hashable
) -> Estimand:
    """By profile, and horizon if there are several: the restricted mean time to some states."""
    begin = default_start(problem) if start is None else start
    labels = (
        [states]
        if isinstance(states, Hashable) and states in problem.graph.labels
        else as_labels(states)
    )
    target = frozenset(state_of(label, problem.graph, "states=") for label in labels)
    whole = _integral(
        problem,
        lambda times: avoidance(problem, times, profiles, begin, state, [target]),
        begin,
        horizon,
        0,
    )
    coords = {name: values for name, values in whole.coords.items() if name != "state"}
    return whole.then(
        f"time until {problem.graph.name(target)}",
        coords,
        lambda values: values[..., 0],
        "positive",
    )
