"""The renewal solver, from Python."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_ms.graph import States
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.renewal import _kernel as kernel
from pymc_ms.kernels.renewal._work import ENTERED, STOPPED, Settings, Transitions, Units
from pymc_ms.kernels.sojourns._sojourns import Sojourns

#: Tasks in one call. Between calls Python can see a Ctrl-C.
_BATCH = 4096


class Stay(NamedTuple):
    """Integrals over part of a stay, given that it has lasted until that part."""

    cumulative_hazard: NDArray
    #: Discounted, as are the probabilities of leaving by each edge, which have a last axis.
    length: NDArray
    exits: NDArray


def make_units(
    process: Process, starts: NDArray, pieces: tuple[NDArray, NDArray], kinks: list[NDArray]
) -> Units:
    """``pieces`` is each piece's unit and its two lags; ``kinks`` the lags of each unit's own."""
    dated = [time for hazard in process.hazards for time in hazard.kinks("forward", True)]
    dated += list(process.piecewise) if isinstance(process.piecewise, np.ndarray) else []
    lags = np.unique(dated) - starts[:, None]
    each = [np.union1d(*pair) for pair in zip(lags, kinks, strict=True)] if kinks else list(lags)
    return Units(
        np.ascontiguousarray(starts, float),
        np.searchsorted(pieces[0], np.arange(len(starts) + 1)),
        np.ascontiguousarray(pieces[1], float),
        np.cumsum([0, *map(len, each)]),
        np.concatenate(each, dtype=float),
    )


class Renewal:
    """Expectations for some units of one process. ``report`` is called if an error is missed."""

    def __init__(
        self, process: Process, units: Units, settings: Settings, report: Callable[[], None]
    ) -> None:
        graph, self._sojourns = process.graph, Sojourns(process)
        self._graph, self._units, self._settings, self._report = graph, units, settings, report
        by_state = [[process.hazards[edge] for edge in exits] for exits in graph.exits]
        frozen = process.piecewise if isinstance(process.piecewise, np.ndarray) else np.empty(0)
        traits = np.zeros((len(by_state), STOPPED + 1), np.int64)
        for row, hazards in zip(traits, by_state, strict=True):
            singular = {h.family.clock for h in hazards if not (h.family.is_smooth or len(frozen))}
            is_memoryless = all(hazard.is_memoryless for hazard in hazards)
            row[:ENTERED] = "reset" in singular, "forward" in singular, is_memoryless
        kinks = [sorted({d for h in own for d in h.kinks("reset", True)}) for own in by_state]
        plan, span_rule, targets, _ = self._sojourns.machine
        # Only hazards are read, and only those of a mixture depend on cumulative hazards.
        is_mixed = any(hazard.logit_slot is not None for hazard in process.hazards)
        self._model = Transitions(
            plan,
            span_rule if is_mixed else span_rule[:0],
            targets,
            traits,
            np.cumsum([0, *map(len, kinks)]),
            np.concatenate(kinks, dtype=float),
            np.unique([0.0, *(d for h in process.hazards for d in h.kinks("reset"))]),
            frozen,
        )

    def expect(
        self,
        parameters: NDArray,
        units: NDArray,
        lags: tuple[ArrayLike, ArrayLike, ArrayLike],
        states: tuple[Iterable[int], States],
        of_times: bool,
        moves: bool = False,
    ) -> tuple[NDArray, NDArray]:
        """By task, first state and state: the time spent there, and the chance of ending there.

        ``lags`` are the beginning, the horizon, and the time already spent in the first state.
        ``states`` are the first states that are wanted, and those at which the process stops.
        With ``moves``, the times are followed by the number of moves along each edge.
        """
        graph, size = self._graph, len(self._graph.labels)
        sources, stopped = sorted(states[0]), states[1] | graph.absorbing
        reach = reachable(graph.successors, stopped)
        moving = [s for s in np.flatnonzero(reach[sources].any(axis=0)) if s not in stopped]
        traits = self._model.traits.copy()
        traits[[target for state in moving for target in graph.successors[state]], ENTERED] = 1
        traits[list(stopped), STOPPED] = 1
        blank = np.full((size, 2 * size + moves * len(graph.edges)), np.nan)
        blank[sources] = 0.0
        mode = kernel.TIMES if of_times else kernel.PROBABILITIES
        out = self._run(
            self._model._replace(traits=traits), parameters, mode, 0, units, lags, blank
        )
        planned = np.concatenate(graph.exits).astype(int)[: moves * len(graph.edges)]
        columns = [*range(size), *range(size), *(graph.edges[edge][0] for edge in planned)]
        wanted = (reach & ~np.isnan(blank[:, :1]))[:, columns]
        out = np.where(wanted, np.maximum(out, 0.0), 0.0)
        return out[..., np.r_[:size, 2 * size + np.argsort(planned)]], out[..., size : 2 * size]

    def stay(
        self,
        parameters: NDArray,
        state: int,
        units: NDArray,
        lags: tuple[ArrayLike, ArrayLike, ArrayLike],
    ) -> Stay:
        """``lags`` are the entry, and the two durations between which to integrate."""
        blank = np.zeros((1, 2 + len(self._graph.exits[state])))
        parameters = self._sojourns.events_at_entry(parameters)
        out = self._run(self._model, parameters, kernel.STAYS, state, units, lags, blank)[..., 0, :]
        return Stay(out[..., 0], out[..., 1], out[..., 2:] + 0 * np.minimum(out[..., :1], 0))

    def survival(
        self, parameters: NDArray, state: int, units: NDArray, durations: ArrayLike
    ) -> NDArray:
        """The probability of staying for some durations. No error counts where that is nil."""
        blank = np.zeros((1, 2 + len(self._graph.exits[state])))
        parameters, lags = self._sojourns.events_at_entry(parameters), (0.0, 0.0, durations)
        out = self._run(self._model, parameters, kernel.STAYS, state, units, lags, blank, 30.0)
        return np.exp(-out[..., 0, 0])

    def log_hazards(
        self, parameters: NDArray, state: int, units: NDArray, lags: tuple[ArrayLike, ArrayLike]
    ) -> NDArray:
        """With a last axis by edge. ``lags`` are the entry and the log duration."""
        blank = np.zeros((1, len(self._graph.exits[state])))
        parameters, mode = self._sojourns.events_at_entry(parameters), kernel.LOG_HAZARDS
        return self._run(self._model, parameters, mode, state, units, (*lags, 0.0), blank)[
            ..., 0, :
        ]

    def _run(
        self,
        model: Transitions,
        parameters: NDArray,
        mode: int,
        state: int,
        units: NDArray,
        lags: tuple[ArrayLike, ...],
        blank: NDArray,
        excused_above: float = np.inf,
    ) -> NDArray:
        """There is a task for each entry of ``units`` and ``lags``, broadcast together.

        A task whose first result is ``excused_above`` may miss its error.
        """
        owners, *columns = np.broadcast_arrays(units, *lags)
        shape, owners = owners.shape, np.array(owners, np.int64).ravel()
        table = np.stack(columns, axis=-1, dtype=float).reshape(-1, len(columns))
        out, missed = np.tile(blank, (len(owners), 1, 1)), np.zeros(len(owners))
        inputs = (model[:], self._units[:], self._settings[:]), np.ascontiguousarray(parameters)
        for first in range(0, len(owners), _BATCH):
            part = slice(first, first + _BATCH)
            kernel.solver()(
                *inputs, mode, state, (owners[part], table[part]), (out[part], missed[part])
            )
        if missed[~(out[:, 0, 0] > excused_above)].any():
            self._report()
        return out.reshape(*shape, *blank.shape)


def reachable(successors: Iterable[Iterable[int]], stopped: States) -> NDArray:
    """By state and state: whether the first is the second, or leads to it before it is stopped."""
    rows = [() if state in stopped else own for state, own in enumerate(successors)]
    reach = np.eye(len(rows), dtype=bool)
    for state, targets in enumerate(rows):
        reach[state, list(targets)] = True
    for state in range(len(rows)):
        reach |= reach[:, [state]] & reach[state]
    return reach
