"""`npmle`: curves that assume no shape of hazard."""

import math
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_ms._arguments import check_count
from pymc_ms._docstrings import documented
from pymc_ms._messages import count, warn
from pymc_ms._progress import progress
from pymc_ms._types import Seed
from pymc_ms.data._panel import Panel, data_of
from pymc_ms.design._options import state_of
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.graph import StateGraph
from pymc_ms.inference._replicate import replicate
from pymc_ms.nonparametric._chain import Chain
from pymc_ms.nonparametric._curves import Jumps
from pymc_ms.nonparametric._maximise import Solution, maximise
from pymc_ms.nonparametric._strata import Stratum, read_strata
from pymc_ms.nonparametric._watched import Watched
from pymc_ms.prediction._estimand import Estimand, read_number, read_times
from pymc_ms.prediction._labels import strata_of_profiles
from pymc_ms.prediction._prediction import Prediction
from pymc_ms.prediction._uncertainty import Values

#: A curve is marked as unreliable where fewer subjects than this are expected to be at risk.
_FEW = 5.0
#: Where two estimates fit equally well, an interval loses its last mass only slowly.
_LEAST_EVENTS = 0.01


class Npmle:
    """What `npmle` returns. Its predictions have a profile for each stratum.

    Their ``summary`` has a column ``reliable``, which is false where fewer than five subjects are
    at risk; plots are dotted there.

    Attributes
    ----------
    loglik : float
        The log-likelihood, summed over the strata.
    history : numpy.ndarray
        The same at the start, and after each iteration.
    iterations : int
        Their number.
    is_optimal : bool
        Whether no reduced gradient is below −``tol``, relative to the number at risk plus 1.
    """

    def __init__(
        self,
        strata: list[Stratum],
        solutions: list[Solution],
        replicates: list[list[Jumps]],
        tol: float,
        time_label: str,
        column: Hashable,
    ) -> None:
        self._column = column
        self._strata, self._graph, self._replicates = strata, strata[0].chain.graph, replicates
        self._jumps = [
            Jumps(s.chain, solution) for s, solution in zip(strata, solutions, strict=True)
        ]
        self._time_label, longest = time_label, max(len(solution.history) for solution in solutions)
        self.history: NDArray = np.sum(
            [np.pad(s.history, (0, longest - len(s.history)), "edge") for s in solutions], axis=0
        )
        self.loglik: float = float(self.history[-1])
        self.iterations: int = longest - 1
        self.is_optimal: bool = all(solution.violation <= tol for solution in solutions)

    @property
    def intervals(self) -> pd.DataFrame:
        """The intervals (``left``, ``right``] with mass: the ``jump``, and expected ``events``.

        The data do not say where in an interval its mass lies. The curves step at its right end.
        """
        frames = []
        for stratum, jumps in zip(self._strata, self._jumps, strict=True):
            edges, bins = np.nonzero(((jumps.events > _LEAST_EVENTS) & (jumps.moves > 0)).T)
            sources = np.array(self._graph.edges)[edges, 0]
            columns = {
                "profile": [stratum.label] * len(bins),
                "transition": np.array(self._graph.edge_names)[edges],
                "left": jumps.times[bins],
                "right": jumps.times[bins + 1],
                "jump": jumps.moves[bins, edges],
                "events": jumps.events[bins, edges],
                "at_risk": jumps.at_risk[bins, sources],
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    @documented
    def cumulative_hazard(self, times: ArrayLike) -> Prediction:
        """The cumulative hazard of each transition, on the panel's time.

        Parameters
        ----------
        times
            One or more times.

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``transition``.

        Examples
        --------
        $example_npmle
        >>> estimate.cumulative_hazard([5]).estimate.values.round(1)
        array([[[0.3, 0.2, 0.4]]])
        """
        at, sources = read_times(times, -np.inf), [source for source, _ in self._graph.edges]
        coords = {"time": at, "transition": self._graph.edge_names}
        return self._predict(
            "cumulative hazard",
            coords,
            lambda jumps, _: jumps.cumulative_hazard(at),
            self._at_risk(at)[..., sources],
        )

    @documented
    def occupancy(
        self, times: ArrayLike, *, start: float | None = None, state: Hashable = None
    ) -> Prediction:
        """The probability of being in each state.

        Parameters
        ----------
        times
            One or more times, none before ``start``.
        start
            When the curves begin. The default is the first time in the data.
        state
            The state then. By default it is as in the subjects who are first to be followed.

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``state``.

        Examples
        --------
        $example_npmle
        >>> estimate.occupancy([5]).estimate.values.round(2)
        array([[[0.59, 0.19, 0.22]]])
        """
        begin = -np.inf if start is None else start
        at, graph = read_times(times, begin), self._graph
        given = (
            None if state is None else np.eye(len(graph.labels))[state_of(state, graph, "state=")]
        )

        def curve(jumps: Jumps, stratum: Stratum) -> NDArray:
            return (
                stratum.first_states if given is None else given
            ) @ jumps.transition_probability(begin, at)

        living = np.delete(self._at_risk(at), list(graph.absorbing), axis=-1).sum(
            axis=-1, keepdims=True
        )
        return self._predict("occupancy", {"time": at, "state": graph.labels}, curve, living)

    @documented
    def time_in_state(
        self, horizon: float, *, start: float | None = None, state: Hashable = None
    ) -> Prediction:
        """The restricted mean time in each state: the area under `occupancy`.

        Parameters
        ----------
        horizon
            When to stop counting, on the panel's scale. Past the follow-up it is not ``reliable``.
        start, state
            As in `occupancy`.

        Returns
        -------
        Prediction
            With the dims ``profile`` and ``state``.

        Examples
        --------
        $example_npmle
        >>> estimate.time_in_state(5).estimate.values.round(1)
        array([[4.1, 0.3, 0.5]])
        """
        steps = np.concatenate([jumps.times for jumps in self._jumps])
        begin = steps.min() if start is None else read_number(start, "start")
        end = read_number(horizon, "horizon", begin)
        edges = np.unique([begin, end, *steps[(steps > begin) & (steps < end)]])
        curves, lengths = (
            self.occupancy(edges, start=start, state=state),
            np.diff(edges, append=end),
        )
        coords = {"profile": curves.estimate["profile"].to_numpy(), "state": self._graph.labels}
        return curves._then("time in state", coords, lambda values: lengths @ values)  # noqa: SLF001

    @documented
    def transition_probability(self, start: float, times: ArrayLike) -> Prediction:
        """The probability of each later state, given the state at one time.

        Parameters
        ----------
        start
            The time at which the state is given.
        times
            One or more times, none before ``start``.

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time``, ``from_state`` and ``to_state``.

        Examples
        --------
        $example_npmle
        >>> estimate.transition_probability(2, [5]).sel(from_state="ill").estimate.values.round(2)
        array([[[[0.  , 0.67, 0.33]]]])
        """
        at, graph = read_times(times, start), self._graph
        coords = {"time": at, "from_state": graph.labels, "to_state": graph.labels}
        living = np.delete(self._at_risk(at), list(graph.absorbing), axis=-1).sum(axis=-1)[
            ..., None, None
        ]
        there = (
            self._at_risk(np.nextafter([start], np.inf))
            + np.isin(range(len(graph.labels)), list(graph.absorbing)) * _FEW
        )
        at_risk = np.minimum(living, there[..., None])
        return self._predict(
            "transition probability",
            coords,
            lambda jumps, _: jumps.transition_probability(start, at),
            at_risk,
        )

    def _at_risk(self, times: NDArray) -> NDArray:
        return np.array([jumps.number_at_risk(times) for jumps in self._jumps])

    def _predict(
        self,
        name: str,
        coords: dict[str, Any],
        curve: Callable[[Jumps, Stratum], NDArray],
        at_risk: NDArray,
    ) -> Prediction:
        def of(estimate: list[Jumps]) -> NDArray:
            return np.array([curve(*pair) for pair in zip(estimate, self._strata, strict=True)])

        labels, estimate = [stratum.label for stratum in self._strata], of(self._jumps)
        draws = np.array([of(jumps) for jumps in self._replicates]).reshape(1, -1, *estimate.shape)
        values = Values(
            lambda: estimate,
            lambda: draws,
            lambda: {"chain": [0], "draw": range(draws.shape[1])},
            reliable=np.broadcast_to(at_risk > _FEW - 1e-6, estimate.shape),
            origin=(self, None),
        )
        estimand = Estimand(
            name,
            {"profile": labels, **coords},
            lambda *_: lambda _: estimate,
            "any",
            list(map(str, labels)),
            self._time_label,
            steps=True,
        )
        return Prediction(estimand, values)

    def _beneath(self, estimand: Estimand, times: NDArray) -> xr.Dataset:
        """The curves that go with each profile of a parametric prediction, at every step."""
        if estimand.name not in ("occupancy", "cumulative hazard"):
            raise ModelError("npmle= goes with plots of occupancy() and cumulative_hazard().")
        if np.isnan(offset := estimand.offset):
            raise ModelError(
                "The non-parametric curves are on the panel's time, and these count from starts "
                "that differ. Give the prediction one start=, and its transitions one clock."
            )
        times = times + offset
        steps = np.concatenate([jumps.times[1:][jumps.moves.any(axis=1)] for jumps in self._jumps])
        at = np.unique([*times, *steps[(steps > times.min()) & (steps < times.max())]])
        curves = (
            self.occupancy(at, start=estimand.start, state=estimand.state)
            if estimand.name == "occupancy"
            else self.cumulative_hazard(at)
        )
        places = strata_of_profiles(estimand, self._column, [s.label for s in self._strata])
        estimate = curves.estimate
        reliable = curves.summary()["reliable"].to_numpy().reshape(estimate.shape)
        table = xr.Dataset({"estimate": estimate, "reliable": (estimate.dims, reliable)})
        return table.isel(profile=places).assign_coords(time=at - offset)

    def __repr__(self) -> str:
        state = "optimal" if self.is_optimal else "NOT optimal"
        steps = count(self.iterations, "iteration")
        return f"<NPMLE: log-likelihood {self.loglik:.4f}; {state} after {steps}>"


def _solve(chain: Chain | Watched, weights: NDArray, *options: Any) -> Solution:
    if isinstance(chain, Chain):
        return maximise(chain, chain.segment_weights(weights), *options)
    ways, expected = chain.maximum(chain.segment_weights(weights))
    return Solution(ways, expected, [expected.loglik], 0.0)


def _resampled(
    strata: list[Stratum], options: tuple[Any, ...], rng: np.random.Generator
) -> list[Jumps]:
    estimates = []
    for chain, weights in ((stratum.chain, stratum.weights) for stratum in strata):
        drawn = rng.multinomial(max(round(weights.sum()), 1), weights / weights.sum())
        solution = _solve(chain, drawn, *options)
        if solution.violation > options[1]:
            raise ModelError("A refit stopped before the optimum. Raise max_iterations= or tol=.")
        estimates.append(Jumps(chain, solution))
    return estimates


@documented
def npmle(
    edges: Iterable[tuple[Hashable, Hashable]] | nx.DiGraph,
    panel: Panel,
    method: str = "multinomial",
    tol: float = 1e-4,
    *,
    strata: Hashable = None,
    bootstrap: int | None = None,
    seed: Seed = None,
    accelerate: bool = True,
    max_iterations: int = 50_000,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Npmle:
    """Gomon and Putter's non-parametric maximum-likelihood estimate of a **Markov** process.

    Parameters
    ----------
    edges
        The ``(from, to)`` pairs, or a model's transitions. The graph may have cycles only if every
        move is watched, and the result is then the Aalen–Johansen estimate.
    panel
        The data. Covariates play no part.
    method
        The EM algorithm: ``"multinomial"``, or the slower latent ``"poisson"``, which takes no
        exact times. Both maximise the same likelihood.
    tol
        Of the check of optimality; see `Npmle.is_optimal`.
    strata
        A column: estimate separately for each of its values at the subjects' first rows.
    bootstrap, seed, executor
        The number of resamples of the subjects, for bands; their seed; and what runs them.
    accelerate
        Continue by quasi-Newton steps after the first 30 of EM. False gives plain EM throughout.
    max_iterations
        Stop after this many, with a warning.
    progressbar
        Show progress when the work is long.

    Returns
    -------
    Npmle
        With the curves as its methods, and the verdict on the search in ``is_optimal``.

    Examples
    --------
    $example_npmle
    >>> estimate.is_optimal
    True
    """
    graph = StateGraph(edges.edges if isinstance(edges, nx.DiGraph) else edges)
    if method not in ("multinomial", "poisson") or not (
        isinstance(tol, float | int) and 0 < tol < math.inf
    ):
        raise ModelError(
            f"method= is 'multinomial' or 'poisson', and tol= is positive; got {method!r} and "
            f"{tol!r}."
        )
    check_count(max_iterations, "max_iterations")
    if bootstrap and data_of(panel).survey is not None:
        raise ModelError(
            "bootstrap= resamples subjects, which ignores a survey's design. Leave it out for the "
            "weighted estimate alone."
        )
    groups = read_strata(graph, data_of(panel), strata, refuse_exact=method == "poisson")
    options = method == "poisson", tol, accelerate, max_iterations
    with progress("Maximising", len(groups), progressbar) as advance:
        solutions = []
        for group in groups:
            solutions.append(_solve(group.chain, group.weights, *options, advance))
            advance(1)
    if not all(np.isfinite(solution.history[-1]) for solution in solutions):
        raise ModelError(
            "A subject's rows need more moves than there are times between them. Remove its "
            "uncertain rows."
        )
    replicates = (
        replicate(partial(_resampled, groups, options), bootstrap, seed, executor, progressbar)[0]
        if bootstrap
        else []
    )
    result = Npmle(groups, solutions, replicates, tol, data_of(panel).time_label, strata)
    if not result.is_optimal:
        warn(
            "The estimate stopped before the optimum, after "
            f"{count(result.iterations, 'iteration')}: a reduced gradient is "
            f"{-max(s.violation for s in solutions):.2g}, against tol={tol:g}. Raise "
            "max_iterations= or tol=.",
            FitWarning,
        )
    return result
