"""The part of `Fit` that predicts and simulates."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_ms._arguments import check_count
from pymc_ms._docstrings import documented
from pymc_ms.data._panel import Panel, as_panel, data_of
from pymc_ms.errors import ModelError
from pymc_ms.interface._estimates import Estimates
from pymc_ms.prediction import _durations as durations
from pymc_ms.prediction import _states as states
from pymc_ms.prediction._estimand import Estimand
from pymc_ms.prediction._prediction import Prediction
from pymc_ms.prediction._request import Request
from pymc_ms.prediction._sojourns import Stays
from pymc_ms.prediction._subjects import predict
from pymc_ms.prediction._uncertainty import Source, values_of
from pymc_ms.simulation._given_visits import on_schedule
from pymc_ms.simulation._panels import simulate

Profiles: TypeAlias = pd.DataFrame | pd.Series | Mapping[Hashable, ArrayLike] | None


class Predictions(Estimates):
    """Methods that give a `Prediction`."""

    @documented
    def occupancy(
        self,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of being in each state.

        Parameters
        ----------
        times
            One or more times on the panel's scale, none before the start.
        $profiles
        $start
        $state
        $since_start
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``state``.

        Examples
        --------
        $example_fit
        >>> fit.occupancy([5], {"ihd": [1]}).estimate.values.round(2)
        array([[[0.46, 0.23, 0.31]]])
        """
        request = Request(profiles, start, state, since_start, advance)
        return self._predict(states.occupancy(self._study, times, request), draws)

    @documented
    def survival(
        self,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of being in no absorbing state.

        Parameters
        ----------
        times
            One or more times on the panel's scale, none before the start.
        $profiles
        $start
        $state
        $since_start
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile`` and ``time``.

        Examples
        --------
        $example_fit
        >>> fit.survival([5, 10]).estimate.values.round(2)
        array([[0.73, 0.47]])
        """
        request = Request(profiles, start, state, since_start, advance)
        return self._predict(states.survival(self._study, times, request), draws)

    @documented
    def transition_probability(
        self,
        start: float,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        duration: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of each state at ``times``, by any path, given the state at ``start``.

        Parameters
        ----------
        start
            The time at which the state is given, on the panel's scale.
        times
            One or more times on the panel's scale, none before the start.
        $profiles
        duration
            The time already spent in that state. By default it is integrated out, over the paths
            from the origin.
        since_start
            Count ``start`` and ``times`` from each subject's own origin.
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time``, ``from_state`` and ``to_state``.

        Examples
        --------
        $example_fit
        >>> matrix = fit.transition_probability(2, [7], {"ihd": [1]}).estimate
        >>> round(matrix.sel(from_state="ill", to_state="dead").item(), 2)
        0.58
        """
        request = Request(profiles, start, None, since_start, advance, duration)
        return self._predict(states.transition_probability(self._study, times, request), draws)

    @documented
    def first_passage(
        self,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of having been in each state, which is its cumulative incidence.

        Parameters
        ----------
        times
            One or more times on the panel's scale, none before the start.
        $profiles
        $start
        $state
        $since_start
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``state``.

        Examples
        --------
        $example_fit
        >>> round(fit.first_passage([10]).estimate.sel(state="ill").item(), 2)
        0.49
        """
        request = Request(profiles, start, state, since_start, advance)
        return self._predict(states.first_passage(self._study, times, request), draws)

    @documented
    def time_in_state(
        self,
        horizon: ArrayLike,
        profiles: Profiles = None,
        *,
        discount: float = 0.0,
        start: float | None = None,
        state: Hashable = None,
        duration: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The expected time in each state, from the start to ``horizon``.

        Parameters
        ----------
        horizon
            When to stop counting: a time on the panel's scale, after the start, or ``np.inf``. With
            ``since_start`` it is a length of time. Several horizons add the dim ``time``.
        $profiles
        discount
            A rate: time t counts exp(−discount·(t − start)).
        $start
        $state
        $duration
        $since_start
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile`` and ``state``. With no horizon, it is ``inf`` for a state that
            may never be left, or that is returned to for ever.

        Examples
        --------
        $example_fit
        >>> fit.time_in_state(np.inf, {"ihd": [1]}).estimate.values.round(1)
        array([[6.5, 3.9, inf]])
        """
        request = Request(profiles, start, state, since_start, advance, duration)
        return self._predict(
            durations.time_in_state(self._study, horizon, request, discount), draws
        )

    @documented
    def time_until(
        self,
        states: Hashable | Iterable[Hashable],
        horizon: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        duration: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The restricted mean time from the start until one of ``states`` is reached.

        Parameters
        ----------
        states
            One state or several.
        horizon
            When to stop counting: a time on the panel's scale, after the start, or ``np.inf``. With
            ``since_start`` it is a length of time. Several horizons add the dim ``time``.
        $profiles
        $start
        $state
        $duration
        $since_start
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dim ``profile``. With no horizon, it is ``inf`` if those states may never be
            reached.

        Examples
        --------
        $example_fit
        >>> fit.time_until("dead", 10, {"ihd": [0, 1]}).estimate.values.round(1)
        array([7.7, 7. ])
        """
        request = Request(profiles, start, state, since_start, advance, duration)
        return self._predict(durations.time_until(self._study, states, horizon, request), draws)

    @documented
    def hazard(
        self,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """Each transition's hazard, on its own clock.

        These are competing risks, also for a state that is modelled with ``branching=``.

        Parameters
        ----------
        times
            One or more times on each transition's own clock: since the state was entered, or for a
            forward clock the panel's time.
        $profiles
        $entry
        since_start
            Count the times of a forward clock from the start too.
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``transition``.

        Examples
        --------
        $example_fit
        >>> fit.hazard([1], {"ihd": [0]}).estimate.values.round(2)
        array([[[0.07, 0.03, 0.21]]])
        """
        request = Request(profiles, start, None, since_start, advance)
        return self._predict(Stays(self._study, request, on_clocks=True).hazard(times), draws)

    @documented
    def cumulative_hazard(
        self,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The integral of `hazard` from 0 on its clock.

        A hazard on a forward clock that also depends on its state's entry counts from the start.

        Parameters
        ----------
        times
            One or more times on each transition's own clock: since the state was entered, or for a
            forward clock the panel's time.
        $profiles
        $entry
        since_start
            Count the times of a forward clock from the start too.
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``transition``.

        Examples
        --------
        $example_fit
        >>> fit.cumulative_hazard([10], {"ihd": [0]}).estimate.values.round(1)
        array([[[0.7, 0.3, 2.1]]])
        """
        request = Request(profiles, start, None, since_start, advance)
        return self._predict(
            Stays(self._study, request, on_clocks=True).cumulative_hazard(times), draws
        )

    @documented
    def sojourn(
        self,
        horizon: float | None = None,
        profiles: Profiles = None,
        *,
        quantiles: Sequence[float] = (0.25, 0.5, 0.75),
        start: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The length of one stay in each state.

        Parameters
        ----------
        horizon
            A length of time since the state was entered, not a time on the panel's scale. None or
            ``np.inf`` sets no limit. It restricts the mean.
        $profiles
        quantiles
            Levels between 0 and 1.
        $entry
        $lengths
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``state`` and ``statistic``. The statistics are the
            ``"mean"``, and quantiles such as ``"50%"``. They can be infinite.

        Examples
        --------
        $example_fit
        >>> fit.sojourn(None, {"ihd": [0]}).estimate.sel(statistic="mean").values.round(1)
        array([[10. ,  4.9]])
        """
        request = Request(profiles, start, None, since_start, advance)
        return self._predict(
            Stays(self._study, request).sojourn(_length(horizon), quantiles), draws
        )

    @documented
    def next_state(
        self,
        profiles: Profiles = None,
        *,
        horizon: float | None = None,
        start: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """Where a stay leads: the probabilities of the embedded chain.

        Parameters
        ----------
        $profiles
        horizon
            A length of time since the state was entered, not a time on the panel's scale. None or
            ``np.inf`` sets no limit. A stay that lasts longer leads nowhere.
        $entry
        $lengths
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``from_state`` and ``to_state``.

        Examples
        --------
        $example_fit
        >>> fit.next_state({"ihd": [0]}).estimate.sel(from_state="well").values.round(2)
        array([[0.  , 0.68, 0.32]])
        """
        request = Request(profiles, start, None, since_start, advance)
        return self._predict(Stays(self._study, request).next_state(_length(horizon)), draws)

    @documented
    def sojourn_density(
        self,
        times: ArrayLike,
        profiles: Profiles = None,
        *,
        start: float | None = None,
        since_start: bool = False,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The density of a stay's length, given where it leads.

        With `next_state`, this is any model in embedded-chain form.

        Parameters
        ----------
        times
            One or more lengths of time since the state was entered.
        $profiles
        $entry
        $lengths
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``profile``, ``time`` and ``transition``.

        Examples
        --------
        $example_fit
        >>> fit.sojourn_density([2], {"ihd": [0]}).estimate.values.round(2)
        array([[[0.08, 0.08, 0.14]]])
        """
        request = Request(profiles, start, None, since_start, advance)
        return self._predict(Stays(self._study, request).sojourn_density(times), draws)

    @documented
    def predict(
        self,
        panel: Panel,
        times: ArrayLike,
        *,
        advance: Mapping[Hashable, float] | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """Each subject's true state at past or future times, given all of that subject's rows.

        Between rows, covariates are as in the likelihood. After the last row they hold, or advance.

        Parameters
        ----------
        panel
            The rows of fitted subjects, or of new ones.
        times
            One or more times on the panel's scale.
        $advance
        $draws

        Returns
        -------
        Prediction
            With the dims ``subject``, ``time`` and ``state``. Before a subject's origin, or its
            first row if there is none, the probabilities are NaN.

        Examples
        --------
        $example_fit
        >>> patient = ms.Panel(cav[cav["id"] == 100003], "id", time="years", exact=["dead"])
        >>> fit.predict(patient, [1.5]).estimate.values.round(2)
        array([[[0.62, 0.38, 0.  ]]])
        """
        return self._predict(predict(self._study, data_of(panel), times, advance), draws)

    def simulate(self, visits: Any = None, seed: Any = None) -> Panel:
        """Simulate a panel: at the estimates, or after MCMC or from the prior at one random draw.

        Its `Panel.paths` are the latent paths.

        Parameters
        ----------
        visits
            None: the fitted subjects, observed as they were, from their first rows on. Visits that
            the data do not give, as after a death, are drawn given the last state seen, the time
            and the covariates. Or one list of times for all of them; or a DataFrame of subjects,
            times and covariates.
        seed
            For the random numbers.
        """
        rng, study = np.random.default_rng(seed), self._study
        values = (
            self._result.estimates
            if self._result.covariance is not None
            else rng.choice(self._flat_draws())
        )
        return as_panel(
            simulate(study if visits is None else on_schedule(study, visits), values, rng)
        )

    def _predict(self, estimand: Estimand, draws: int | None) -> Prediction:
        check_count(draws, "draws")

        def thinned() -> tuple[NDArray, dict[str, Any]]:
            chains, length = self._draws.shape[:2]
            kept = np.linspace(
                0, length - 1, min(length, max((draws or chains * length) // chains, 1))
            ).astype(int)
            posterior = self._posterior()
            return self._draws[:, kept], {
                "chain": posterior["chain"].to_numpy(),
                "draw": posterior["draw"].to_numpy()[kept],
            }

        source = Source(self._result.estimates, thinned, self._result.covariance)
        return Prediction(estimand, values_of(estimand, source))


def _length(horizon: Any) -> float:
    if horizon is not None and not (isinstance(horizon, int | float | np.number) and horizon > 0):
        raise ModelError(f"horizon= is one positive length of time, or None; got {horizon!r}.")
    return math.inf if horizon is None else float(horizon)
