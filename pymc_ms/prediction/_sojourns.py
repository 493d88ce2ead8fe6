"""Quantities of one stay: its hazards, its length, and where it leads."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.kernels.renewal._solver import Stay
from pymc_ms.kernels.sojourns._sojourns import Sojourns
from pymc_ms.prediction._beginning import averaged
from pymc_ms.prediction._estimand import Draw, Estimand, Function, read_times
from pymc_ms.prediction._projection import Projection
from pymc_ms.prediction._request import Request, population_for, read_starts

#: Log durations that stand for 0. Two of them show whether a hazard there is 0 or infinite.
_INSTANT, _MOMENT = -600.0, -400.0
_ENTRY = "entering the state"


def _logs(durations: NDArray) -> NDArray:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(durations), _INSTANT)


class Stays:
    """The stays of some profiles, in states that are entered at the start.

    With ``on_clocks``, the start plays no part for a hazard that only reads a forward clock.
    """

    def __init__(self, study: Study, request: Request, on_clocks: bool = False) -> None:
        self._study, self._graph, self._hazards = study, study.graph, study.design.hazards
        self._since_start, process = bool(request.since_start), study.design.process
        is_free = (
            on_clocks
            and not study.design.covariates.advancing
            and not (request.advance or request.changes)
        )
        is_free &= all(self._from_zero(edge) or self._ignores_entry(edge) for edge in self._edges)
        if is_free and request.start is None:
            request = request._replace(start=0.0)
        starts = read_starts(study, request, True)
        self._population = population_for(study, request, starts, True)
        self._transient = [state for state, exits in enumerate(self._graph.exits) if exits]
        #: The families' own cumulative hazards, where those are the model's.
        self._tables: Sojourns | None = None
        is_plain = not (isinstance(process.piecewise, np.ndarray) or self._population.growth)
        is_plain &= not any(hazard.time_effects for hazard in self._hazards)
        if is_plain and not (study.is_dated and np.ptp(self._population.starts)):
            self._tables = Sojourns(process)

    @property
    def _edges(self) -> range:
        return range(len(self._hazards))

    def _is_forward(self, edge: int) -> bool:
        return self._hazards[edge].family.clock == "forward" and not self._since_start

    def _from_zero(self, edge: int) -> bool:
        """Whether its curve is by the panel's time alone, and so can begin at 0."""
        is_memoryless = self._hazards[edge].is_memoryless and not self._study.design.branches(edge)
        return self._is_forward(edge) and is_memoryless

    def _ignores_entry(self, edge: int) -> bool:
        hazard = self._hazards[edge]
        is_dated = hazard.kinks("forward") or any(time.is_calendar for time in hazard.time_slots)
        return hazard.family.clock == "reset" and not (
            is_dated or self._study.design.branches(edge)
        )

    def _estimand(
        self,
        name: str,
        coords: dict[str, Any],
        evaluate: Callable[[Projection, Draw], NDArray],
        scale: str = "positive",
        counted_from: str = "",
        *,
        survives: bool = True,
    ) -> Estimand:
        """``evaluate`` gives values by unit."""

        def prepare(points: Sequence[Draw], accuracy: float) -> Function:
            projection = Projection(self._study, self._population, accuracy, survives=survives)
            return lambda point: evaluate(projection, point)

        return averaged(name, self._study, self._population, coords, prepare, scale, counted_from)

    def _of_averages(
        self, estimand: Estimand, evaluate: Callable[[Projection, Draw], NDArray]
    ) -> Estimand:
        """For a quantity that is no average itself. ``evaluate`` gives values by profile."""

        def prepare(points: Sequence[Draw], accuracy: float) -> Function:
            projection = Projection(self._study, self._population, accuracy)
            return lambda point: evaluate(projection, point)

        return estimand._replace(prepare=prepare)

    def _by_transition(
        self, name: str, times: Any, column: Callable[..., NDArray], survives: bool = True
    ) -> Estimand:
        """``column`` takes the projection, the point, the edge, its entries and its durations."""
        times, starts = read_times(times, 0), self._population.starts[:, None]
        clocks = []
        for edge in self._edges:
            entries = -starts * self._from_zero(edge)
            clocks.append(
                (entries, np.maximum(times - (starts + entries) * self._is_forward(edge), 0.0))
            )

        def evaluate(projection: Projection, point: Draw) -> NDArray:
            columns = [column(projection, point, edge, *clocks[edge]) for edge in self._edges]
            return np.stack(columns, axis=-1)

        coords = {"time": times, "transition": self._graph.edge_names}
        counted_from = _ENTRY * (not all(map(self._is_forward, self._edges)))
        estimand = self._estimand(
            name, coords, evaluate, "positive", counted_from, survives=survives
        )
        offsets = np.unique([starts * (not self._is_forward(edge)) for edge in self._edges])
        return estimand._replace(offset=offsets[0] if len(offsets) == 1 else np.nan)

    def _place(self, edge: int) -> tuple[int, int]:
        state = self._graph.edges[edge][0]
        return state, self._graph.exits[state].index(edge)

    def hazard(self, times: Any) -> Estimand:
        """By profile, time and transition."""

        def column(
            projection: Projection, point: Draw, edge: int, entries: NDArray, durations: NDArray
        ) -> NDArray:
            (state, place), logs = self._place(edge), _logs(durations)
            solver, parameters = projection.solver(point, entries + durations)
            lags = entries, np.pad(logs, ((0, 0), (0, 1)), constant_values=_MOMENT)
            values = solver.log_hazards(parameters, state, projection.units, lags)[..., place]
            now, later = values[:, :-1], values[:, -1:]
            limit = np.select([now > later + 1e-6, now < later - 1e-6], [np.inf, -np.inf], now)
            with np.errstate(over="ignore"):
                return np.exp(np.where(logs > _INSTANT, now, limit))

        return self._by_transition("hazard", times, column)

    def cumulative_hazard(self, times: Any) -> Estimand:
        """By profile, time and transition."""

        def column(
            projection: Projection, point: Draw, edge: int, entries: NDArray, durations: NDArray
        ) -> NDArray:
            state, place = self._place(edge)
            if self._tables is not None and not self._study.design.branches(edge):
                parameters, entry = self._population.parameters(*point), self._population.starts[0]
                tables = self._tables.tables(
                    state, parameters, entry + entries[0, 0], _logs(durations)
                )
                return tables.cumulative[..., place] * (durations > 0)
            solver, parameters = projection.solver(point, np.hstack([entries, entries + durations]))
            stay = solver.stay(parameters, state, projection.units, (entries, 0.0, durations))
            return stay.exits[..., place]

        return self._by_transition("cumulative hazard", times, column, survives=False)

    def _stay(self, projection: Projection, point: Draw, state: int, horizon: float) -> Stay:
        """With arrays by unit, on an axis of one."""
        solver, parameters = (
            projection.for_whole_stays(point, state)
            if horizon == np.inf
            else projection.solver(point, np.array([horizon]))
        )
        return solver.stay(parameters, state, projection.units, (0.0, 0.0, horizon))

    def _survival(
        self, projection: Projection, point: Draw, state: int
    ) -> Callable[[NDArray], NDArray]:
        """Gives the probability of staying, by unit and log duration."""
        if (tables := self._tables) is not None:
            own, entry = self._population.parameters(*point), self._population.starts[0]
            return lambda logs: np.exp(tables.tables(state, own, entry, logs).log_survival)
        solver, parameters = projection.for_whole_stays(point, state)
        return lambda logs: solver.survival(parameters, state, projection.units, np.exp(logs))

    def next_state(self, horizon: float) -> Estimand:
        """By profile, the state that is left and the state that follows."""
        labels = self._graph.labels

        def evaluate(projection: Projection, point: Draw) -> NDArray:
            values = np.zeros((len(projection.units), len(labels), len(labels)))
            for state in self._transient:
                exits = self._stay(projection, point, state, horizon).exits[:, 0]
                values[:, state, list(self._graph.successors[state])] = np.minimum(exits, 1.0)
            return values

        coords = {"from_state": labels, "to_state": labels}
        return self._estimand("next state", coords, evaluate, "probability")

    def sojourn_density(self, times: Any) -> Estimand:
        """By profile, duration and transition: a stay's density, given that it ends so."""
        logs = _logs(times := read_times(times, 0))[None]

        def evaluate(projection: Projection, point: Draw) -> NDArray:
            average = partial(self._population.average, point=point)
            values = np.empty((len(self._population.labels), len(times), len(self._hazards)))
            solver, parameters = projection.solver(point, times)
            for state in self._transient:
                hazards = solver.log_hazards(parameters, state, projection.units, (0.0, logs))
                staying = self._survival(projection, point, state)(logs)[..., None]
                exits = average(self._stay(projection, point, state, np.inf).exits)
                with np.errstate(all="ignore"):
                    joint = np.where(staying > 0, np.exp(hazards) * staying, 0.0)
                    values[..., list(self._graph.exits[state])] = average(joint) / exits
            return values

        coords = {"time": times, "transition": self._graph.edge_names}
        estimand = self._estimand("sojourn density", coords, evaluate, "positive", _ENTRY)
        return self._of_averages(estimand, evaluate)

    def sojourn(self, horizon: float, quantiles: Sequence[float]) -> Estimand:
        """By profile, state and statistic: the mean up to the horizon, and then quantiles."""
        levels = np.atleast_1d(np.asarray(quantiles, float))
        if not ((levels > 0) & (levels < 1)).all():
            raise ModelError(f"quantiles= must lie between 0 and 1; got {quantiles!r}.")

        def evaluate(projection: Projection, point: Draw) -> NDArray:
            rows = []
            for state in self._transient:
                mean = self._population.average(
                    self._stay(projection, point, state, horizon).length, point
                )
                rest = self._quantiles(self._survival(projection, point, state), levels, point)
                rows.append(np.hstack([mean, rest]))
            return np.stack(rows, axis=1)

        coords = {
            "state": [self._graph.labels[state] for state in self._transient],
            "statistic": ["mean", *(f"{100 * level:g}%" for level in levels)],
        }
        return self._of_averages(self._estimand("sojourn", coords, evaluate), evaluate)

    def _quantiles(
        self, survival: Callable[[NDArray], NDArray], levels: NDArray, point: Draw
    ) -> NDArray:
        """By profile and level. Each log quantile is narrowed down by a factor a round."""
        population = self._population
        if not len(levels):
            return np.empty((len(population.labels), 0))
        factor = 16 if self._tables is not None else 4
        top, width = np.log(self._study.exposure.span) + 64, 512.0
        size = len(population.labels if population.is_mixed else population.starts)
        low = np.full((size, len(levels), 1), top - width)
        while width > 1e-8:
            width /= factor
            logs = low + width * np.arange(1, factor + 1)
            if population.is_mixed:
                each = enumerate(logs.reshape(size, 1, -1))
                left = np.array([population.average(survival(own), point)[i] for i, own in each])
            else:
                left = survival(logs.reshape(size, -1))
            left = left.reshape(logs.shape)
            low = low + width * (left > 1 - levels[:, None]).sum(axis=-1, keepdims=True)
        values = np.where(low >= top, np.inf, np.exp(low + width / 2))[..., 0]
        return values if population.is_mixed else population.average(values, point)
