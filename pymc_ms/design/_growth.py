"""Letting covariates that advance with time grow between rows.

In a period whose first row is at time r, such a column is x(t) = x(r) + slope·(t − r). A term that
is a polynomial in these columns is then one in t, whose coefficients differ by period. The
constant stays in the term's own slot, and each higher power becomes an effect of the panel's time.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from pymc_ms._messages import listing
from pymc_ms.design._covariates import Covariates
from pymc_ms.errors import DataError, ModelError

_HIGHEST_DEGREE = 3
#: Where terms are evaluated, from −1 to 1 over follow-up. A degree takes as many as it needs.
_PROBES = np.array([-1.0, 1.0, -0.43, 0.47, 0.07, -0.79, 0.83])
#: A term is a polynomial if it is within this fraction of its largest value of one.
_CLOSE = 1e-9


def period_times(covariates: Covariates) -> NDArray:
    """The time of the first row of each period of a panel."""
    assert covariates.times is not None
    return covariates.times[np.flatnonzero(np.diff(covariates.periods, prepend=-1))]


def advanced(covariates: Covariates, columns: Iterable[Hashable], lags: NDArray) -> Covariates:
    """A copy in which these columns have grown for one length of time in each period."""
    later = covariates.recoded()
    later.rows = covariates.rows.copy()
    for column in columns:
        growth = covariates.advancing[column] * lags[covariates.periods]
        later.rows[column] = covariates.rows[column].to_numpy(float, na_value=np.nan) + growth
    return later


def cannot_grow(where: str, columns: Iterable[Hashable]) -> str:
    """How each refusal begins."""
    return f"{where}: advance=True cannot let {listing(columns)} grow here. "


class Growth:
    """The terms of one parameter as polynomials in the panel's time.

    Parameters
    ----------
    matrices
        Gives the terms' values in each of the parameter's slots.
    multiplied
        The power of the panel's time by which each of those is multiplied. One that is absent is
        multiplied by something else, and may not grow.
    span
        The earliest and the latest time of follow-up.
    """

    def __init__(
        self,
        where: str,
        terms: Sequence[str],
        columns: Sequence[Hashable],
        matrices: Callable[[Covariates], list[NDArray]],
        multiplied: Mapping[int, int],
        span: tuple[float, float],
    ) -> None:
        self._where, self._terms, self._columns = where, np.array(terms, object), columns
        self._matrices, self._multiplied = matrices, multiplied
        self._middle, self._half = (span[0] + span[1]) / 2, (span[1] - span[0]) / 2 or 1.0
        #: The degree of each term in each matrix.
        self._degrees = np.zeros((0, len(terms)), int)
        #: The powers of time that need a slot.
        self.powers: list[int] = []

    def measure(self, covariates: Covariates) -> None:
        """Find the degrees in the fitted data, and refuse terms that have none."""
        values = self._probe(covariates, len(_PROBES))
        size = np.abs(values).max(axis=(0, 2))
        self._degrees = np.full(size.shape, -1)
        for degree in range(_HIGHEST_DEGREE, -1, -1):
            basis = np.vander(_PROBES, degree + 1)
            misses = np.tensordot(np.eye(len(basis)) - basis @ np.linalg.pinv(basis), values, 1)
            self._degrees[np.abs(misses).max(axis=(0, 2)) <= _CLOSE * size] = degree
        if (self._degrees < 0).any():
            raise self._not_polynomial((self._degrees < 0).any(axis=0))
        powers: set[int] = set()
        for index, degrees in enumerate(self._degrees):
            if index in self._multiplied:
                powers.update(self._multiplied[index] + 1 + np.arange(degrees.max(initial=0)))
            elif degrees.any():
                raise ModelError(
                    cannot_grow(self._where, self._columns)
                    + f"In {listing(self._terms[degrees > 0])} it is multiplied by a step, a "
                    "duration or an earlier time. Use its value at baseline in that term."
                )
        self.powers = sorted(map(int, powers))

    def expand(
        self, covariates: Covariates, held: list[NDArray]
    ) -> tuple[list[NDArray], list[NDArray]]:
        """From the matrices at the rows to those at time 0, and what multiplies each of `powers`.

        Profiles have no time, and so do not grow.
        """
        time_effects = {power: np.zeros(held[0].shape) for power in self.powers}
        if covariates.times is None:
            return held, list(time_effects.values())
        values = self._probe(covariates, 1 + self._degrees.max(initial=0))
        at_zero = [np.array(matrix) for matrix in held]
        rows = (period_times(covariates) - self._middle) / self._half
        for (index, term), degree in np.ndenumerate(self._degrees):
            own = values[: degree + 1, index, :, term]
            local = np.linalg.solve(np.vander(_PROBES[: degree + 1], increasing=True), own)
            terms = np.vander(rows, degree + 1, increasing=True).T * local
            miss = np.abs(terms.sum(axis=0) - held[index][:, term])
            if (miss > 100 * _CLOSE * np.abs(terms).max()).any():
                raise self._not_polynomial(np.arange(len(self._terms)) == term)
            if degree:
                at_zero[index][:, term], *higher = self._to_powers_of_time(degree) @ local
                for power, factor in enumerate(higher, self._multiplied[index] + 1):
                    time_effects[power][:, term] += factor
        return at_zero, list(time_effects.values())

    def _to_powers_of_time(self, degree: int) -> NDArray:
        """Turns the coefficients of a polynomial on the scale of the probes into those in time."""
        place = Polynomial([-self._middle / self._half, 1 / self._half])
        return np.column_stack(
            [np.pad((place**power).coef, (0, degree - power)) for power in range(degree + 1)]
        )

    def _probe(self, covariates: Covariates, number: int) -> NDArray:
        """By probe, matrix, period and term."""
        lags = self._middle + self._half * _PROBES[:number, None] - period_times(covariates)
        try:
            return np.array(
                [self._matrices(advanced(covariates, self._columns, lag)) for lag in lags]
            )
        except (DataError, ModelError):  # a level, a logarithm or a spline has run out of range
            named = [any(str(c) in term for c in self._columns) for term in self._terms]
            raise self._not_polynomial(np.array(named, bool)) from None

    def _not_polynomial(self, which: NDArray) -> ModelError:
        return ModelError(
            cannot_grow(self._where, self._columns)
            + f"The term {listing(self._terms[which], 3)} is no polynomial in it of degree up to "
            f"{_HIGHEST_DEGREE}. Use one, such as 'poly(age, 3)'. On a time scale of age, a step "
            "can be written as ph='I(t >= 65)', and a spline as ms.PSpline(clock='forward')."
        )
