"""Each subject's state at any time, given all of that subject's own rows."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms.data._observations import Observation
from pymc_ms.data._panel import PanelData
from pymc_ms.errors import ModelError
from pymc_ms.graph import StateGraph
from pymc_ms.model._builder import subject_labels
from pymc_ms.model._problem import Problem
from pymc_ms.prediction._estimand import Estimand, Evaluator, Point, read_times
from pymc_ms.prediction._forecast import Forecast, History
from pymc_ms.prediction._population import parameters_with_new_groups


def _with_state(graph: StateGraph, history: History, time: float, state: int) -> History:
    """The history, and also this state at this time."""
    seen, times, rows = list(history.observations), history.times, history.rows
    at, here = bisect_right(history.times, time), frozenset({state})
    if at and times[at - 1] == time:
        seen[at - 1] = seen[at - 1]._replace(states=seen[at - 1].states & here)
        return History(seen, times, rows)
    after = seen[at] if at < len(seen) else Observation(here, graph.states)
    seen.insert(at, Observation(here if at else frozenset(), after.unseen, barred=after.barred))
    return History(
        seen, [*times[:at], time, *times[at:]], [*rows[:at], rows[max(at - 1, 0)], *rows[at:]]
    )


def predict(fitted: Problem, panel: PanelData, times: Any) -> Estimand:
    """By subject, time and state. Before a subject's origin or first row it is NaN."""
    if not isinstance(panel, PanelData):
        raise ModelError(
            f"predict() takes a Panel of the subjects' rows, not {type(panel).__name__}."
        )
    times = read_times(times, -np.inf)
    problem = fitted.on(panel, onwards=True)
    histories, graph, periods = problem.histories, problem.graph, problem.design.covariates.periods
    plain = [seen._replace(conditions=False) for seen in histories.observations]

    def invented() -> Iterator[History]:
        for first, end in zip(histories.bounds, histories.bounds[1:], strict=False):
            seen = [plain[code] for code in histories.codes[first:end]]
            own = History(seen, histories.times[first:end].tolist(), periods[first:end].tolist())
            yield from (
                _with_state(graph, own, time, s)
                for time in times.tolist()
                for s in sorted(graph.states)
            )

    forecast = Forecast(problem, invented(), relative=True)
    shape = (-1, len(times), len(graph.labels))

    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        rule = forecast.rule(
            [parameters_with_new_groups(problem.design, *point) for point in points], accuracy
        )

        def evaluate(point: Point) -> NDArray:
            loglik = forecast(parameters_with_new_groups(problem.design, *point), rule)
            with np.errstate(invalid="ignore"):
                return softmax(loglik.reshape(shape), axis=-1)

        return evaluate

    labels = subject_labels(panel.subjects)
    coords = {"subject": labels, "time": times, "state": graph.labels}
    return Estimand(
        "state probability",
        coords,
        prepare,
        "probability",
        [str(s) for s in labels],
        str(panel._time_column),
    )
