"""`borrow`: an earlier fit as a prior, discounted."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

from pytensor.tensor import TensorVariable

from pymc_ms._docstrings import documented
from pymc_ms.errors import ModelError
from pymc_ms.fit import Fit, fitted_of
from pymc_ms.inference._result import GIVEN
from pymc_ms.priors._elicit import Between, Natural
from pymc_ms.priors.earlier._borrowed import Borrowed
from pymc_ms.priors.earlier._translation import Earlier

#: A PreliZ distribution serves too.
Prior: TypeAlias = TensorVariable | Between | Natural | Fit | Borrowed


@documented
def borrow(fit: Fit, weight: float = 1, robust: float = 0) -> Borrowed:
    """An earlier fit as a prior, discounted as a power prior, a robust mixture, or both.

    The fit's means and covariance are translated to the new model by what they mean, whatever the
    centring, reference levels, ties and unit of time. A bare `Fit` in ``priors=`` is
    ``borrow(fit)``. `Fit.borrowing` says afterwards how much was borrowed.

    Parameters
    ----------
    fit
        From `Model.fit_ml`, `Model.fit_map`, `Model.sample` or `load`.
    weight
        Multiplies its precision, and so the events that it is worth. It is above 0 and at most 1.
    robust
        The prior probability that the earlier fit does not apply. The default priors then hold.

    Returns
    -------
    Borrowed
        A value for the ``priors=`` of a `Model`.

    Examples
    --------
    $example_fit
    >>> later = ms.Model(
    ...     dict.fromkeys(edges, ms.Exponential("ihd")), panel, priors={"*": ms.borrow(fit, 0.5)}
    ... )
    >>> round(later.fit_map().borrowing()["events"].item())
    195
    """
    if not isinstance(fit, Fit):
        raise ModelError(f"borrow() takes a fit, as fit_ml() or sample() returns; got {fit!r}.")
    if not (isinstance(weight, Real) and isinstance(robust, Real)) or not (
        0 < weight <= 1 and 0 <= robust < 1
    ):
        raise ModelError(
            "borrow() takes a weight above 0 and at most 1, and a robust probability from 0 to "
            f"below 1; got {weight!r} and {robust!r}. To borrow nothing, leave the prior out."
        )
    fitted = fitted_of(fit)
    if fitted.result.method == GIVEN:
        raise ModelError(
            "A fit from at() has no uncertainty, so it cannot be a prior. Hold its values with "
            "fix=, or give each a range with ms.between."
        )
    earlier = Earlier(fitted.study, fitted.estimates, fitted.cov.to_numpy())
    return Borrowed(earlier, float(weight), float(robust))


def with_fits_borrowed(priors: Any) -> Any:
    """A user's ``priors=``, with each bare fit as `borrow` gives it."""
    priors = {"*": priors} if isinstance(priors, Fit | Borrowed) else priors
    if not isinstance(priors, Mapping):
        return priors
    fits = {prior: borrow(prior) for prior in priors.values() if isinstance(prior, Fit)}
    return {key: fits[p] if isinstance(p, Fit) else p for key, p in priors.items()}
