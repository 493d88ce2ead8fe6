"""`Prediction`: a quantity with its uncertainty."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property, partialmethod
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_ms._arguments import check_count, check_prob
from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, show
from pymc_ms._types import Panels
from pymc_ms.data._labels import as_labels
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import GIVEN
from pymc_ms.plots._curves import Style, plot_curves, plot_points
from pymc_ms.prediction._arithmetic import combined, summed
from pymc_ms.prediction._estimand import Estimand, read_number
from pymc_ms.prediction._labels import places_by_value
from pymc_ms.prediction._uncertainty import Source, Values, delta_band, draw_band, values_of

if TYPE_CHECKING:
    from pymc_ms.nonparametric._npmle import Npmle


def _index(labels: Any) -> NDArray:
    index = pd.Index(list(labels), tupleize_cols=False)
    return index.to_numpy() if index.dtype.kind in "iufb" else index.to_numpy(object)


@documented
class Prediction:
    """A predicted quantity. Its draws are computed when they are first needed.

    `Fit.occupancy` and the other predictions return one, and list its dims. Predictions of one fit
    combine draw by draw, with one another and with numbers, by ``+``, ``-``, ``*`` and ``/``.

    Examples
    --------
    $example_fit
    >>> fit.occupancy([1, 5], {"ihd": [0, 1]}).estimate.dims
    ('profile', 'time', 'state')
    """

    def __init__(self, estimand: Estimand, values: Values) -> None:
        self._estimand, self._values = estimand, values
        self._coords = {dim: _index(labels) for dim, labels in estimand.coords.items()}

    @cached_property
    def estimate(self) -> xr.DataArray:
        """At the estimates; after MCMC or from the prior, the mean of the draws.

        A new group's random effects are integrated out. An average over the fitted subjects of a
        maximum with random effects is the mean of the draws too.
        """
        return xr.DataArray(
            self._values.estimate(), self._coords, list(self._coords), self._estimand.name
        )

    @cached_property
    def draws(self) -> xr.DataArray:
        """At each posterior, prior or Laplace draw, with the dims ``chain`` and ``draw`` first."""
        coords = self._values.coords() | self._coords
        return xr.DataArray(self._values.draws(), coords, list(coords), self._estimand.name)

    @documented
    def summary(
        self, prob: float = 0.95, method: str = "draws", *, above: float | None = None
    ) -> pd.DataFrame:
        """Tabulate the estimates with their intervals.

        Parameters
        ----------
        prob
            The probability of the equal-tailed, pointwise interval.
        method
            ``"draws"``; or for an ML or MAP fit ``"delta"``, the delta method on the logit scale
            for a probability and on the log scale for another positive quantity.
        above
            Add the column ``probability_above``: the share of the draws that exceed this number.

        Returns
        -------
        pandas.DataFrame
            A column for each dim, and then ``estimate``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        $example_fit
        >>> table = fit.survival([5], {"ihd": [0]}).summary(method="delta")
        >>> table[["estimate", "lower", "upper"]].values.round(2)
        array([[0.77, 0.72, 0.81]])
        """
        bands = self._bands(prob, method)
        if above is not None:
            exceeds = (self.draws > read_number(above, "above")).sum(("chain", "draw"))
            bands["probability_above"] = exceeds / self.draws.count(("chain", "draw"))
        if not self._coords:
            return pd.DataFrame({name: [value.item()] for name, value in bands.items()})
        return bands.to_dataframe(list(self._coords)).reset_index()

    @documented
    def plot(
        self,
        *,
        ax: Panels | None = None,
        prob: float | None = 0.95,
        method: str = "draws",
        stacked: bool = False,
        npmle: "Npmle | None" = None,
    ) -> Panels:
        """Draw curves with bands, or points with intervals.

        Parameters
        ----------
        ax
            Axes for each panel, or one for all.
        prob, method
            As in `summary`. With ``prob=None`` there are no bands.
        stacked
            Stack the probabilities of the states.
        npmle
            What `npmle` gave, to lay under an occupancy or a cumulative hazard as thin steps.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, or an array of them if there are several.

        Examples
        --------
        $example_fit
        >>> axes = fit.occupancy(np.linspace(0, 10, 21), {"ihd": [0, 1]}).plot(stacked=True)
        """
        estimand = self._estimand
        bands = self._bands(None if stacked else prob, method)
        if "time" not in self._coords:
            return plot_points(bands, estimand.name, estimand.profiles, ax)
        times = self._coords["time"]
        beneath = None if npmle is None else npmle._beneath(estimand, times)  # noqa: SLF001
        style = Style(
            estimand.time_label,
            estimand.name,
            estimand.profiles,
            stacked,
            estimand.steps,
            estimand.final,
        )
        return plot_curves(bands, style, ax, beneath)

    @documented
    def contrast(self, a: Hashable, b: Hashable, *, ratio: bool = False) -> "Prediction":
        """Profile ``a`` minus profile ``b``, or divided by it, within each draw.

        Parameters
        ----------
        a, b
            Labels of profiles: their frame's index, which for a dictionary is 0, 1, …. If the
            profiles differ in just one column, its values serve too, where they are no such labels.
        ratio
            Divide, rather than subtract.

        Returns
        -------
        Prediction
            Without the dim ``profile``.

        Examples
        --------
        $example_fit
        >>> round(fit.survival([5], {"ihd": [0, 1]}).contrast(1, 0).estimate.item(), 2)
        -0.07
        """
        first, second = self._places("profile", [a, b])
        names = self._estimand.profiles
        name = f"{self._estimand.name}:\n({names[first]}) {'/' if ratio else '−'} ({names[second]})"

        def combine(values: NDArray) -> NDArray:
            with np.errstate(all="ignore"):
                return values[first] / values[second] if ratio else values[first] - values[second]

        coords = {dim: labels for dim, labels in self._estimand.coords.items() if dim != "profile"}
        estimand = self._estimand._replace(
            name=name, coords=coords, scale="positive" if ratio else "any"
        )
        return Prediction(estimand, self._values.then(combine))

    @documented
    def sel(self, **labels: Hashable | Iterable[Hashable]) -> "Prediction":
        """Keep some labels of some dims.

        Parameters
        ----------
        **labels
            For each dim, a label or a list of them.

        Returns
        -------
        Prediction
            With the same dims.

        Examples
        --------
        $example_fit
        >>> fit.occupancy([1, 5], {"ihd": [0]}).sel(state="ill").estimate.values.round(2).ravel()
        array([0.06, 0.16])
        """
        estimand, values = self._estimand, self._values
        for dim, wanted in labels.items():
            is_several = isinstance(wanted, list | range | np.ndarray | pd.Index | pd.Series)
            places = self._places(dim, wanted if is_several else [wanted])
            estimand = estimand._replace(coords={**estimand.coords, dim: self._coords[dim][places]})
            if dim in ("profile", "subject"):
                estimand = estimand._replace(profiles=[estimand.profiles[at] for at in places])
            if dim == "profile" and estimand.covariates is not None:
                estimand = estimand._replace(covariates=estimand.covariates.iloc[places])
            values = values.then(_taking(places, list(self._coords).index(dim)))
        return Prediction(estimand, values)

    @documented
    def sum(
        self, states: Iterable[Hashable] | Mapping[Hashable, Iterable[Hashable]]
    ) -> "Prediction":
        """Add states up, within each draw.

        Parameters
        ----------
        states
            A list of states; or ``{name: states}``, for several sums.

        Returns
        -------
        Prediction
            Without the dim ``state`` or ``to_state``; or with the names as its labels.

        Examples
        --------
        $example_fit
        >>> fit.time_in_state(10, {"ihd": [0, 1]}).sum(["well", "ill"]).estimate.values.round(1)
        array([7.7, 7. ])
        """
        dim, keeps_dim = (
            "to_state" if "to_state" in self._coords else "state",
            isinstance(states, Mapping),
        )
        named = (
            states
            if isinstance(states, Mapping)
            else {" + ".join(map(str, own := as_labels(states))): own}
        )
        groups = {name: self._places(dim, as_labels(labels)) for name, labels in named.items()}
        estimand, function = summed(self._estimand, dim, groups, keeps_dim)
        return Prediction(estimand, self._values.then(function))

    def _then(self, name: str, coords: dict[str, Any], function: Any) -> "Prediction":
        return Prediction(
            self._estimand._replace(name=name, coords=coords), self._values.then(function)
        )

    def _combine(self, other: object, operation: Any, is_reflected: bool = False) -> "Prediction":
        if isinstance(other, Real):
            number = np.array(float(other))
            constant = Estimand(
                f"{number:g}", {}, self._estimand.prepare, "any" if number < 0 else "positive"
            )
            order = -1 if is_reflected else 1
            first, second = [self._estimand, constant][::order]
            estimand, function = combined(first, second, operation)
            estimand = self._estimand._replace(name=estimand.name, scale=estimand.scale)
            return Prediction(
                estimand, self._values.then(lambda own: function(*[own, number][::order]))
            )
        if not isinstance(other, Prediction):
            return NotImplemented
        theirs, values = other._estimand, other._values  # noqa: SLF001
        (fit, draws), (other_fit, other_draws) = self._values.origin, values.origin
        if fit is not other_fit or draws != other_draws:
            raise ModelError(
                "Predictions combine draw by draw, so both must be of one fit, with the same "
                "draws=."
            )
        estimand, function = combined(self._estimand, theirs, operation)
        return Prediction(estimand, self._values.joined(values, function))

    #: So that a NumPy number on the left defers to these.
    __array_ufunc__ = None
    __add__ = partialmethod(_combine, operation=np.add)
    __radd__ = partialmethod(_combine, operation=np.add, is_reflected=True)
    __sub__ = partialmethod(_combine, operation=np.subtract)
    __rsub__ = partialmethod(_combine, operation=np.subtract, is_reflected=True)
    __mul__ = partialmethod(_combine, operation=np.multiply)
    __rmul__ = partialmethod(_combine, operation=np.multiply, is_reflected=True)
    __truediv__ = partialmethod(_combine, operation=np.divide)
    __rtruediv__ = partialmethod(_combine, operation=np.divide, is_reflected=True)

    def __neg__(self) -> "Prediction":
        return self._combine(-1, np.multiply, is_reflected=True)

    def _places(self, dim: str, labels: Any) -> list[int]:
        if dim not in self._coords:
            raise ModelError(f"This prediction has no {dim}. Its dims are {listing(self._coords)}.")
        known, covariates = list(self._coords[dim]), self._estimand.covariates
        if dim == "profile" and (places := places_by_value(covariates, list(labels))):
            return places
        for label in labels:
            if label not in known:
                raise ModelError(f"There is no {dim} {show(label)}. There are {listing(known)}.")
        return [known.index(label) for label in labels]

    def _bands(self, prob: float | None, method: str) -> xr.Dataset:
        bands = {"estimate": self.estimate.to_numpy()}
        if method not in ("draws", "delta"):
            raise ModelError(f"method= is 'draws' or 'delta', not {method!r}.")
        if prob is not None and method == "delta":
            bands |= delta_band(self._values, check_prob(prob), self._estimand.scale)
        elif prob is not None:
            bands |= draw_band(self._values.draws(), check_prob(prob))
        if self._values.reliable is not None:
            bands["reliable"] = self._values.reliable
        return xr.Dataset(
            {name: (list(self._coords), values) for name, values in bands.items()}, self._coords
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {len(labels)}" for dim, labels in self._coords.items())
        table = (
            self.estimate.to_series().unstack(sort=False)
            if len(self._coords) > 1
            else self.estimate.to_pandas()
        )
        return f"<Prediction of {self._estimand.name} ({sizes})>\n{table}"


def _taking(places: list[int], axis: int) -> Callable[[NDArray], NDArray]:
    return lambda values: np.take(values, places, axis)


def predicted(fitted: Fitted, estimand: Estimand, draws: int | None) -> Prediction:
    """An estimand at a fit's estimates, and at up to ``draws`` of its draws."""
    check_count(draws, "draws")

    def thinned() -> tuple[NDArray, dict[str, Any]]:
        chains, length = fitted.draws.shape[:2]
        if estimand.is_random and fitted.result.method == GIVEN:
            return fitted.draws.repeat(draws or 1000, axis=1), {
                "chain": [0],
                "draw": range(draws or 1000),
            }
        kept = np.linspace(
            0, length - 1, min(length, max((draws or chains * length) // chains, 1))
        ).astype(int)
        posterior = fitted.posterior
        return fitted.draws[:, kept], {
            "chain": posterior["chain"].to_numpy(),
            "draw": posterior["draw"].to_numpy()[kept],
        }

    n_groups = len(fitted.study.design.groups)
    source = Source(fitted.result.estimates, thinned, fitted.result.covariance, n_groups)
    origin = fitted, (draws, estimand.is_random and fitted.result.method == GIVEN)
    return Prediction(estimand, values_of(estimand, source)._replace(origin=origin))
