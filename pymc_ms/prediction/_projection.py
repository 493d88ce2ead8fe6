"""State probabilities and expected times for a population, from the renewal solver."""

import threading
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning
from pymc_ms.families._exponential import Exponential
from pymc_ms.graph import States
from pymc_ms.kernels._choice import is_markov
from pymc_ms.kernels.renewal._solver import Renewal, make_units, reachable
from pymc_ms.kernels.renewal._work import Settings
from pymc_ms.prediction._closed_forms import constant_rates, product, without_horizon
from pymc_ms.prediction._estimand import Draw
from pymc_ms.prediction.covariates._population import Population

#: Where hazards change with time, a far horizon is approached in steps: from this many mean
#: follow-ups, by this factor, and for no horizon this many times; or fewer, if nothing changes.
_FIRST_REACH, _FURTHER, _MOST_STEPS, _STEADY_STEPS = 16.0, 8.0, 13, 5
#: Advancing covariates can make a cycle too fast to follow. So steps are then shorter, and end once
#: a log hazard has changed by so much. More than this chance of still moving then lasts for ever.
_FURTHER_IN_CYCLES, _MOST_CHANGE, _LEFT_OVER = 3.0, 15.0, 1e-6
_MISSED = (
    "An integral over time missed its error, at some values of the coefficients. An extreme shape "
    "or a very heavy tail is the usual cause: use priors, a simpler model, or a nearer horizon."
)
_ENDLESS = (
    "At some values of the coefficients, subjects are still moving when their advancing covariates "
    "have changed a hazard a millionfold, so their expected times are given as infinite. A "
    "hazard of death that does not rise with age is the usual cause. Give a finite horizon, such "
    "as an age of 110."
)


def remembers_events(study: Study) -> bool:
    """Whether a hazard depends on a time before its state's entry, which the solver cannot hold."""
    return any(hazard.event_slots for hazard in study.design.hazards)


class Projection:
    """The future of each unit from its start, to about ``accuracy``.

    Arrays of ``lags`` are by unit and time. ``sources`` are the first states that are wanted, in
    which the time ``spent`` has passed already. The process ends on entering a ``stopped`` state.
    """

    def __init__(
        self,
        study: Study,
        population: Population,
        accuracy: float,
        *,
        discount: float = 0.0,
        survives: bool = True,
        counts_moves: bool = False,
    ) -> None:
        self._counts_moves, self._units_of_slots = counts_moves, study.scaling.slot_units()
        self._width = len(study.graph.labels) + counts_moves * len(study.graph.edges)
        self._process, self._graph = study.design.process, study.graph
        self._population, self._span = population, study.exposure.span
        self._settings = Settings(float(discount), min(10 * accuracy, 2e-5), self._span, survives)
        self._is_homogeneous = not study.is_dated and population.growth is None
        self._is_constant = self._is_homogeneous and all(
            h.family.is_a(Exponential) and h.is_memoryless for h in self._process.hazards
        )
        self.units = np.arange(len(population.starts))[:, None]
        self._solvers: dict[bytes, tuple[Renewal, Callable[..., NDArray]]] = {}
        self._lock = threading.Lock()
        self._said: frozenset[str] = frozenset()

    def solver(self, point: Draw, lags: NDArray) -> tuple[Renewal, NDArray]:
        """One that covers these lags and 0, and its parameters."""
        growth, size = self._population.growth, len(self.units)
        lags = np.broadcast_to(lags, (size, np.shape(lags)[-1]))
        ends = np.array([lags.min(axis=1), lags.max(axis=1)])
        key = b"" if growth is None else ends.tobytes()
        with self._lock:
            if key not in self._solvers:
                parameters: Callable[..., NDArray] = self._population.parameters
                layout = np.empty(0), np.empty((0, 2))
                kinks: list[NDArray] = []
                if growth is not None:
                    design, unit, edges, kinks = growth.pieces(*ends)
                    parameters, layout = design.parameters_with_new_groups, (unit, edges)
                units = make_units(self._process, self._population.starts, layout, kinks)
                solver = Renewal(self._process, units, self._settings, self._report)
                self._solvers[key] = solver, parameters
        solver, parameters = self._solvers[key]
        return solver, parameters(*point)

    def for_whole_stays(self, point: Draw, state: int) -> tuple[Renewal, NDArray]:
        """A solver that covers a stay from the start, however long."""
        for step in range(_MOST_STEPS):
            reach = np.array([_FIRST_REACH * self._span * _FURTHER**step])
            solver, parameters = self.solver(point, reach)
            if self._population.growth is None:
                break
            stay = solver.stay(parameters, state, self.units, (0.0, 0.0, reach))
            if not (stay.cumulative_hazard < 30).any():
                break
        return solver, parameters

    def probabilities(
        self, point: Draw, lags: NDArray, spent: float, sources: Iterable[int], stopped: States
    ) -> NDArray:
        """By unit, time, first state and state."""
        solver, parameters = self.solver(point, lags)
        if not is_markov(self._process):
            span = 0.0, lags, spent
            return solver.expect(parameters, self.units, span, (sources, stopped), False)[1]
        order = np.argsort(lags.sum(axis=0))  # every unit's lags are in one order
        ends = lags[:, order]
        begins = np.pad(ends[:, :-1], ((0, 0), (1, 0)))
        tasks = self.units, (begins, ends, 0.0), (self._graph.states, stopped)
        steps = solver.expect(parameters, *tasks, of_times=False)[1]
        for index in range(1, len(order)):
            steps[:, index] = steps[:, index - 1] @ steps[:, index]
        return steps[:, np.argsort(order)]

    def times(
        self, point: Draw, lags: NDArray, spent: float, sources: Iterable[int], stopped: States
    ) -> NDArray:
        """By unit, horizon, first state and state: the expected discounted time there.

        With ``counts_moves``, the states are followed by the discounted number of each move.
        """
        size, states = len(self._graph.labels), (sorted(sources), stopped | self._graph.absorbing)
        values, is_endless = np.empty((*lags.shape, size, self._width)), np.isinf(lags[0])
        for columns in filter(np.any, (is_endless, ~is_endless)):
            method = self._in_steps
            if self._is_homogeneous:
                method = self._for_ever if columns is is_endless else self._directly
            values[:, columns] = method(point, lags[:, columns], spent, states)
        return values

    def _directly(
        self, point: Draw, lags: NDArray, spent: float, states: tuple[list[int], States]
    ) -> NDArray:
        solver, parameters = self.solver(point, lags)
        if not self._is_constant:
            span = 0.0, lags, spent
            return solver.expect(parameters, self.units, span, states, True, self._counts_moves)[0]
        rates = np.zeros((len(lags), 1, *(len(self._graph.labels),) * 2))
        for state in self._graph.states - states[1]:
            logs = solver.log_hazards(parameters, state, self.units, (0.0, 0.0))
            with np.errstate(over="ignore"):
                rates[..., state, list(self._graph.successors[state])] = np.exp(logs)
        times = constant_rates(rates, lags, self._settings.discount)
        sources, targets = np.transpose(self._graph.edges)
        moves = times[..., sources] * rates[..., None, sources, targets]
        return np.concatenate([times, moves], axis=-1)[..., : self._width]

    def _for_ever(
        self, point: Draw, lags: NDArray, spent: float, states: tuple[list[int], States]
    ) -> NDArray:
        solver, parameters = self.solver(point, np.zeros(1))
        fresh, begun = (
            {
                state: solver.stay(parameters, state, self.units, (-duration, duration, np.inf))
                for state in own - states[1]
            }
            for own, duration in (
                (self._graph.states, 0.0),
                (frozenset(states[0] * (spent > 0)), spent),
            )
        )
        options = self._settings.discount, self._counts_moves
        return without_horizon(self._graph, (len(lags), 1), fresh, begun, *options)

    def _in_steps(
        self, point: Draw, lags: NDArray, spent: float, states: tuple[list[int], States]
    ) -> NDArray:
        """Go further until the horizon is reached, or what is still moving no longer matters."""
        graph, discount, is_endless = self._graph, self._settings.discount, np.isinf(lags).all()
        (sources, stopped), size = states, len(graph.labels)
        reach = reachable(graph.successors, stopped)
        if is_endless and not discount:  # a class of states that cannot be left takes all the time
            stopped |= set(np.flatnonzero((reach <= reach.T).all(axis=1)).tolist())
        is_moving = ~np.isin(np.arange(size), list(stopped))
        values, gains, earlier = np.zeros((3, *lags.shape, size, size))
        moves = np.zeros((*lags.shape, size, self._width - size))
        pending, step = np.ones(lags.shape, bool), 0
        is_cut = is_endless and bool(self._population.growth) and (reach & reach.T).sum() > size
        further = _FURTHER_IN_CYCLES if is_cut else _FURTHER
        while pending.any():
            horizons = np.minimum(lags, _FIRST_REACH * self._span * further**step)
            solver, parameters = self.solver(point, horizons)
            tasks = np.nonzero(pending)[0], (0.0, horizons[pending], spent), (sources, stopped)
            times, chances = solver.expect(parameters, *tasks, True, self._counts_moves)
            times, moves[pending] = times[..., :size], times[..., size:]
            gain, change, step = times - values[pending], chances - earlier[pending], step + 1
            is_open = is_moving & (chances * horizons[pending][:, None, None] > 1e-7 * times)
            is_open &= (gain > 1e-6 * times) | (chances > 1e-6)
            is_steady = (np.abs(change) <= 1e-6 * chances + 1e-9 * is_moving).all(axis=(1, 2))
            is_last = is_endless & (is_steady & (step >= _STEADY_STEPS) | (step == _MOST_STEPS))
            if is_cut and (np.ptp(parameters, axis=0) > _MOST_CHANGE * self._units_of_slots).any():
                is_last[:], is_open = True, is_open & (chances > _LEFT_OVER)
                times = np.where(is_open, np.inf, times)
                if is_open.any():
                    self._report(_ENDLESS)
                is_open[:] = False
            is_open_for_good = is_open & is_last[:, None, None]
            times = times + self._beyond(times, gain, gains[pending], is_open_for_good)
            if (is_open_for_good.any(axis=2, keepdims=True) & (change > chances / 2 + 1e-30)).any():
                self._report()  # it has only begun to move
            rest = (lags - horizons)[pending][:, None, None]
            goes_on = is_open.any(axis=(1, 2)) & (rest[:, 0, 0] > 0) & ~is_last
            rest = -np.expm1(-discount * rest) / discount if discount else rest
            later = product(chances * (~is_moving & ~goes_on[:, None, None]), rest)
            values[pending], gains[pending], earlier[pending] = times + later, gain, chances
            pending[pending] = goes_on
        if is_endless and not discount:
            values[(np.isinf(values) & ~is_moving) @ reach] = np.inf  # all of such a class
            leaving = [source for source, _ in graph.edges][: moves.shape[-1]]
            moves[(np.isinf(values) & ~is_moving)[..., leaving]] = np.inf
        return np.concatenate([values, moves], axis=-1)

    def _beyond(self, times: NDArray, gain: NDArray, before: NDArray, is_open: NDArray) -> NDArray:
        """What a heavy tail adds after the last step: a geometric series, or infinity."""
        with np.errstate(all="ignore"):
            ratio = gain / before
            rest = np.where(is_open, np.where(ratio < 0.999, gain * ratio / (1 - ratio), np.inf), 0)
        if (np.isfinite(rest) & (rest > 0.01 * times)).any():
            self._report()
        return rest

    def _report(self, message: str = _MISSED) -> None:
        with self._lock:
            is_new, self._said = message not in self._said, self._said | {message}
        if is_new:
            warn(message, FitWarning)
