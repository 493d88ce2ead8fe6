"""Hazards, sojourn times and next states. `Stays` computes them."""

from collections.abc import Hashable, Mapping, Sequence

from numpy.typing import ArrayLike

from pymc_ms._docstrings import documented
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._request import Changes, Profiles, Request, Standardize, read_length
from pymc_ms.prediction._sojourns import Stays


@documented
def hazard(
    fitted: Fitted,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    start: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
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
    $scenario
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
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted, Stays(fitted.study_for(profiles), request, on_clocks=True).hazard(times), draws
    )


@documented
def cumulative_hazard(
    fitted: Fitted,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    start: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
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
    $scenario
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
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted,
        Stays(fitted.study_for(profiles), request, on_clocks=True).cumulative_hazard(times),
        draws,
    )


@documented
def sojourn(
    fitted: Fitted,
    horizon: float | None = None,
    profiles: Profiles = None,
    *,
    quantiles: Sequence[float] = (0.25, 0.5, 0.75),
    start: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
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
    $scenario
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
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted,
        Stays(fitted.study_for(profiles), request).sojourn(read_length(horizon), quantiles),
        draws,
    )


@documented
def next_state(
    fitted: Fitted,
    profiles: Profiles = None,
    *,
    horizon: float | None = None,
    start: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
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
    $scenario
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
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted, Stays(fitted.study_for(profiles), request).next_state(read_length(horizon)), draws
    )


@documented
def sojourn_density(
    fitted: Fitted,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    start: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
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
    $scenario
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
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted, Stays(fitted.study_for(profiles), request).sojourn_density(times), draws
    )
