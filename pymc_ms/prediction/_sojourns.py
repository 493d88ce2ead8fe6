"""Quantities of one sojourn: hazards, its length, and where it leads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms.errors import ModelError
from pymc_ms.likelihood.sojourns._sojourns import Sojourns
from pymc_ms.likelihood.sojourns._tables import Tables
from pymc_ms.model._problem import Problem
from pymc_ms.prediction._estimand import Estimand, Evaluator, Point, read_times
from pymc_ms.prediction._population import Population, default_start
from pymc_ms.prediction._sojourn_rule import settled, sojourn_nodes
from pymc_ms.prediction._states import describe

#: Log durations that stand for 0. Two of them show whether a hazard there is 0 or infinite.
_INSTANT, _MOMENT = -600.0, -400.0


class Stays:
    """The sojourns of some profiles, in states that are entered at ``start``."""

    def __init__(self, problem: Problem, profiles: Any, start: float | None) -> None:
        self._problem, self._graph, self._hazards = problem, problem.graph, problem.design.hazards
        self._population = Population(problem, profiles)
        self._sojourns = Sojourns(problem.design.process)
        self._entry = (
            default_start(problem) if start is None else read_times(start, -np.inf, "start")[0]
        )
        self._transient = [state for state, exits in enumerate(self._graph.exits) if exits]

    def _describe(
        self, name: str, coords: dict[str, Any], prepare: Any, scale: str = "positive"
    ) -> Estimand:
        return describe(name, self._problem, self._population, coords, prepare, scale)

    def _branches(self, state: int) -> bool:
        return self._hazards[self._graph.exits[state][0]].logit_slot is not None

    def _integrand(
        self, state: int, parameters: NDArray, ends: NDArray, step: float
    ) -> tuple[Tables, NDArray, NDArray]:
        """Tables at a rule's nodes, the log weights, and a matrix that sums up to each end."""
        own = [self._hazards[edge] for edge in self._graph.exits[state]]
        kinks = [
            d
            for h in own
            for d in (*h.kinks("reset", True), *(c - self._entry for c in h.kinks("forward", True)))
        ]
        breaks = np.unique([0.0, *ends, *(d for d in kinks if 0 < d < ends.max())])
        breaks = breaks if len(breaks) > 1 else np.array([0.0, 1.0])
        log_durations, log_weights, pieces = sojourn_nodes(
            breaks, step, self._problem.exposure.span
        )
        tables = self._sojourns.tables(state, parameters, self._entry, log_durations)
        return tables, log_weights, 1.0 * (breaks[pieces + 1] <= ends[:, None])

    def _curve(self, edge: int, parameters: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
        """An edge's hazard and its family's cumulative hazard, on its own clock."""
        state = self._graph.edges[edge][0]
        is_forward = self._hazards[edge].family._clock == "forward"
        entry = 0.0 if is_forward and not self._branches(state) else self._entry
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(np.maximum(times - entry * is_forward, 0)), _INSTANT)
        tables = self._sojourns.tables(state, parameters, entry, np.r_[logs, _MOMENT])
        place = self._graph.exits[state].index(edge)
        log_hazard, later = tables.log_hazards[:, :-1, place], tables.log_hazards[:, -1:, place]
        limit = np.select(
            [log_hazard > later + 1e-6, log_hazard < later - 1e-6], [np.inf, -np.inf], log_hazard
        )
        cumulative = tables.cumulative[:, :-1, place] * (logs > _INSTANT)
        return np.exp(np.where(logs > _INSTANT, log_hazard, limit)), cumulative

    def _by_transition(self, name: str, times: NDArray, column: Any) -> Estimand:
        def with_step(step: float) -> Evaluator:
            def evaluate(point: Point) -> NDArray:
                parameters = self._population.parameters(*point)
                columns = [column(edge, parameters, step) for edge in range(len(self._hazards))]
                return self._population.average(np.stack(columns, axis=-1))

            return evaluate

        estimand = self._describe(
            name, {"time": times, "transition": self._graph.edge_names}, settled(with_step)
        )
        is_forward = all(hazard.family._clock == "forward" for hazard in self._hazards)
        return (
            estimand
            if is_forward
            else estimand._replace(time_label=f"{estimand.time_label} since entering the state")
        )

    def hazard(self, times: Any) -> Estimand:
        """By profile, time and transition."""
        times = read_times(times, 0)
        return self._by_transition(
            "hazard", times, lambda edge, own, _: self._curve(edge, own, times)[0]
        )

    def cumulative_hazard(self, times: Any) -> Estimand:
        """By profile, time and transition."""
        times = read_times(times, 0)

        def column(edge: int, parameters: NDArray, step: float) -> NDArray:
            state = self._graph.edges[edge][0]
            if not self._branches(state):
                return self._curve(edge, parameters, times)[1]
            durations = np.maximum(
                times - self._entry * (self._hazards[edge].family._clock == "forward"), 0
            )
            tables, log_weights, sums = self._integrand(state, parameters, durations, step)
            return (
                np.exp(tables.log_hazards[..., self._graph.exits[state].index(edge)] + log_weights)
                @ sums.T
            )

        return self._by_transition("cumulative hazard", times, column)

    def _destinations(
        self, state: int, parameters: NDArray, horizon: float, step: float
    ) -> NDArray:
        """By unit and edge: the probability of leaving that way by the horizon."""
        tables, log_weights, _ = self._integrand(state, parameters, np.array([horizon]), step)
        log_mass = tables.log_hazards + (tables.log_survival + log_weights)[..., None]
        return np.exp(np.minimum(np.nan_to_num(log_mass, nan=-np.inf), 0.0)).sum(axis=1)

    def next_state(self, horizon: float) -> Estimand:
        """By profile, the state that is left and the state that follows."""
        labels = self._graph.labels

        def evaluate(point: Point, step: float) -> NDArray:
            parameters = self._population.parameters(*point)
            values = np.zeros((len(parameters), len(labels), len(labels)))
            for state in self._transient:
                values[:, state, list(self._graph.successors[state])] = self._destinations(
                    state, parameters, horizon, step
                )
            return self._population.average(values)

        prepare = settled(lambda step: lambda point: evaluate(point, step))
        return self._describe(
            "next state", {"from_state": labels, "to_state": labels}, prepare, "probability"
        )

    def sojourn_density(self, times: Any) -> Estimand:
        """By profile, duration and transition: a sojourn's density, given that it ends so."""
        times = read_times(times, 0)

        def evaluate(point: Point, step: float) -> NDArray:
            parameters, average = self._population.parameters(*point), self._population.average
            values = np.empty((len(self._population.labels), len(times), len(self._hazards)))
            for state in self._transient:
                tables = self._sojourns.tables(
                    state, parameters, self._entry, np.log(np.maximum(times, 1e-260))
                )
                joint = average(np.exp(tables.log_hazards + tables.log_survival[..., None]))
                shares = average(self._destinations(state, parameters, np.inf, step))
                values[..., list(self._graph.exits[state])] = joint / shares[:, None]
            return values

        prepare = settled(lambda step: lambda point: evaluate(point, step))
        estimand = self._describe(
            "sojourn density", {"time": times, "transition": self._graph.edge_names}, prepare
        )
        return estimand._replace(time_label=f"{estimand.time_label} since entering the state")

    def sojourn(self, horizon: float, quantiles: Sequence[float]) -> Estimand:
        """By profile, state and statistic: the mean up to the horizon, and then quantiles."""
        levels = np.atleast_1d(np.asarray(quantiles, float))
        if not ((levels > 0) & (levels < 1)).all():
            raise ModelError(f"quantiles= must lie between 0 and 1; got {quantiles!r}.")

        def of_state(state: int, parameters: NDArray, step: float) -> NDArray:
            tables, log_weights, _ = self._integrand(state, parameters, np.array([horizon]), step)
            masses = np.exp(np.nan_to_num(tables.log_survival, nan=-np.inf) + log_weights)
            mean = masses.sum(axis=1)
            mean[(horizon == np.inf) & (masses[:, -1] > 1e-9 * step * mean)] = np.inf
            return np.column_stack(
                [self._population.average(mean), self._quantiles(state, parameters, levels)]
            )

        def with_step(step: float) -> Evaluator:
            return lambda point: np.stack(
                [of_state(s, self._population.parameters(*point), step) for s in self._transient],
                axis=1,
            )

        states = [self._graph.labels[state] for state in self._transient]
        coords = {
            "state": states,
            "statistic": ["mean", *(f"{100 * level:g}%" for level in levels)],
        }
        return self._describe("sojourn", coords, settled(with_step))

    def _quantiles(self, state: int, parameters: NDArray, levels: NDArray) -> NDArray:
        """Narrow each log quantile down by a factor of 16 a round."""
        if not len(levels):
            return np.empty((len(self._population.labels), 0))
        top, width = np.log(self._problem.exposure.span) + 64, 512.0
        low = np.full((len(self._population.labels), len(levels), 1), top - width)
        for _ in range(9):
            width /= 16
            logs = low + width * np.arange(1, 17)
            tables = self._sojourns.tables(
                state, parameters, self._entry, logs.reshape(len(logs), -1)
            )
            left = self._population.average(np.exp(tables.log_survival)).reshape(logs.shape)
            low = low + width * (left > 1 - levels[:, None]).sum(axis=-1, keepdims=True)
        return np.where(low >= top, np.inf, np.exp(low + width / 2))[..., 0]
