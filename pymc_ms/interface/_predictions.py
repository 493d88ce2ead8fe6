"""The part of `Fit` that predicts and simulates."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_ms.errors import ModelError
from pymc_ms.interface._estimates import Estimates
from pymc_ms.interface._panel import Panel
from pymc_ms.interface._prediction import Prediction
from pymc_ms.model._options import check_count
from pymc_ms.prediction import _durations as durations
from pymc_ms.prediction import _states as states
from pymc_ms.prediction._estimand import Estimand
from pymc_ms.prediction._simulate import simulate
from pymc_ms.prediction._sojourns import Stays
from pymc_ms.prediction._subjects import predict
from pymc_ms.prediction._uncertainty import Source, values_of
from pymc_ms.prediction._visits import on_schedule


class Predictions(Estimates):
    """Methods that give a `Prediction`. `Fit` describes the options that they share."""

    def occupancy(
        self,
        times: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of being in each state. Dims: ``profile``, ``time``, ``state``."""
        return self._predict(states.occupancy(self._problem, times, profiles, start, state), draws)

    def survival(
        self,
        times: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of being in no absorbing state. Dims: ``profile``, ``time``."""
        return self._predict(states.survival(self._problem, times, profiles, start, state), draws)

    def transition_probability(
        self,
        start: float,
        times: ArrayLike,
        profiles: Any = None,
        *,
        duration: float | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of each state at ``times``, by any path, given the state at ``start``.

        Dims: ``profile``, ``time``, ``from_state``, ``to_state``. The time already spent in the
        state is ``duration``; by default it is integrated out, over the paths from the origin.
        """
        return self._predict(
            states.transition_probability(self._problem, start, times, profiles, duration), draws
        )

    def first_passage(
        self,
        times: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The probability of having been in each state. Dims: ``profile``, ``time``, ``state``."""
        return self._predict(
            states.first_passage(self._problem, times, profiles, start, state), draws
        )

    def time_in_state(
        self,
        horizon: ArrayLike,
        profiles: Any = None,
        *,
        discount: float = 0.0,
        start: float | None = None,
        state: Hashable = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The expected time in each state up to ``horizon``. Dims: ``profile``, ``state``.

        Several horizons add the dim ``time``. Time t counts exp(−discount·(t − start)).
        """
        return self._predict(
            durations.time_in_state(self._problem, horizon, profiles, start, state, discount), draws
        )

    def time_until(
        self,
        states: Any,
        horizon: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The mean time until one of ``states`` is reached, or ``horizon``. Dim: ``profile``."""
        return self._predict(
            durations.time_until(self._problem, states, horizon, profiles, start, state), draws
        )

    def hazard(
        self,
        times: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """Each transition's hazard, on its own clock. Dims: ``profile``, ``time``, ``transition``.

        These are competing risks, also for a state that is modelled with ``branching=``. Where
        it matters, the state was entered at ``start``.
        """
        return self._predict(Stays(self._problem, profiles, start).hazard(times), draws)

    def cumulative_hazard(
        self,
        times: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The integral of `hazard` from 0. Dims: ``profile``, ``time``, ``transition``."""
        return self._predict(Stays(self._problem, profiles, start).cumulative_hazard(times), draws)

    def sojourn(
        self,
        horizon: float | None = None,
        profiles: Any = None,
        *,
        quantiles: Sequence[float] = (0.25, 0.5, 0.75),
        start: float | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The length of one stay in each state that is entered at ``start``.

        Dims: ``profile``, ``state``, ``statistic``. The statistics are the ``"mean"``, restricted
        to ``horizon`` if there is one, and quantiles such as ``"50%"``. They can be infinite.
        """
        return self._predict(
            Stays(self._problem, profiles, start).sojourn(_horizon(horizon), quantiles), draws
        )

    def next_state(
        self,
        profiles: Any = None,
        *,
        horizon: float | None = None,
        start: float | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """Where a stay leads, ever or within ``horizon``: the embedded chain's probabilities.

        Dims: ``profile``, ``from_state``, ``to_state``. A stay that never ends leads nowhere.
        """
        return self._predict(
            Stays(self._problem, profiles, start).next_state(_horizon(horizon)), draws
        )

    def sojourn_density(
        self,
        times: ArrayLike,
        profiles: Any = None,
        *,
        start: float | None = None,
        draws: int | None = 1000,
    ) -> Prediction:
        """The density of a stay's length, given where it leads.

        Dims: ``profile``, ``time``, ``transition``. With `next_state`, this is any model in
        embedded-chain form.
        """
        return self._predict(Stays(self._problem, profiles, start).sojourn_density(times), draws)

    def predict(self, panel: Panel, times: ArrayLike, *, draws: int | None = 1000) -> Prediction:
        """Each subject's true state at past or future times, given all of that subject's rows.

        Dims: ``subject``, ``time``, ``state``. The last row's covariates hold from then on. Before
        the subject's origin, or first row if there is none, the probabilities are NaN.
        """
        return self._predict(predict(self._problem, panel, times), draws)

    def simulate(self, visits: Any = None, seed: Any = None) -> Panel:
        """Simulate a panel: at the estimates, or after MCMC or from the prior at one random draw.

        Its `Panel.paths` are the latent paths.

        Parameters
        ----------
        visits
            None: the fitted subjects, observed as they were, from their first rows on. A subject
            who was absorbed takes the later visits of a random one who was followed for longer.
            Or one list of times for all of them; or a DataFrame of subjects, times and covariates.
        seed
            For the random numbers.
        """
        rng, problem = np.random.default_rng(seed), self._problem
        values = (
            self._result.estimates
            if self._result.covariance is not None
            else rng.choice(self._flat_draws())
        )
        return simulate(problem if visits is None else on_schedule(problem, visits), values, rng)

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


def _horizon(horizon: Any) -> float:
    if horizon is not None and not (isinstance(horizon, int | float | np.number) and horizon > 0):
        raise ModelError(f"horizon= is one positive number, or None; got {horizon!r}.")
    return math.inf if horizon is None else float(horizon)
