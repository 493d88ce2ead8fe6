"""The values of many units, from those of a few.

A prediction is smooth in the covariates. So across draws it is computed for a few units, picked as
the nodes of a polynomial in what tells units apart. The degree rises until other units agree.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray
from scipy.linalg import qr

from pymc_ms.errors import DataError, ModelError
from pymc_ms.prediction._beginning import Beginning
from pymc_ms.prediction._estimand import Draw, Function, Prepare

_FEWEST_UNITS, _FEWEST_POINTS, _TESTED, _MOST_TERMS, _MOST_CELLS = 60, 3, 24, 500, 20_000_000
_DEGREES = 3, 4, 5, 6, 8, 10, 13, 17


def interpolated(beginning: Beginning, make: Callable[[Beginning], Prepare]) -> Prepare:
    """``make(beginning)``, with a mean error over the units of about the accuracy."""
    size = len(beginning.lags)

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        if (
            size >= _FEWEST_UNITS
            and len(points) >= _FEWEST_POINTS
            and beginning.population.is_average
        ):
            with suppress(DataError, ModelError):  # a term that only the fitted rows can give
                if function := _from_a_few(beginning, make, points, accuracy):
                    return function
        return make(beginning)(points, accuracy)

    return prepare


def _from_a_few(
    beginning: Beginning,
    make: Callable[[Beginning], Prepare],
    points: Sequence[Draw],
    accuracy: float,
) -> Function | None:
    population, exact = beginning.population, None
    columns = [population.parameters(*point) for point in points]
    features = np.column_stack([*columns, beginning.first, population.starts])
    tested = np.random.default_rng(0).choice(len(features), _TESTED, replace=False)
    for nodes, matrix in _polynomials(features):
        if exact is None:
            function = make(beginning.only(tested))(points, accuracy)
            exact = np.array([function(point) for point in points])
        few = make(beginning.only(nodes))(points, accuracy)
        found = np.array([_apply(matrix[tested], few(point)) for point in points])
        with np.errstate(invalid="ignore"):
            errors = np.where(found == exact, 0.0, np.abs(found - exact))
        scale = np.abs(exact[np.isfinite(exact)]).max(initial=0.0)
        if errors.mean(axis=(0, 1)).max() <= accuracy * scale:
            return lambda point: _apply(matrix, few(point))  # noqa: B023
    return None


def _apply(matrix: NDArray, values: NDArray) -> NDArray:
    is_endless = np.isinf(values).any(axis=0)
    found = np.tensordot(matrix, np.where(is_endless, 0.0, values), 1)
    return np.where(is_endless, np.inf, np.maximum(found, 0.0))


def _polynomials(features: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """For rising degrees: the units that are nodes, and the map from their values to all."""
    features = features[:, np.ptp(features, axis=0) > 1e-12 * np.abs(features).max(axis=0)]
    if not (features.size and np.isfinite(features).all()):
        return
    axes = _span((features - features.mean(axis=0)) / features.std(axis=0))
    axes = 2 * (axes - axes.min(axis=0)) / np.ptp(axes, axis=0) - 1
    size, rank = axes.shape
    for degree in _DEGREES:
        if comb(degree + rank, rank) > min(_MOST_TERMS, _MOST_CELLS / size):
            return
        factors = combinations_with_replacement(range(rank + 1), degree)
        powers = np.array([np.bincount(own, minlength=rank + 1)[1:] for own in factors])
        each = [
            chebvander(axis, degree)[:, own] for axis, own in zip(axes.T, powers.T, strict=True)
        ]
        basis = _span(np.prod(each, axis=0))
        if 2 * basis.shape[1] > size:
            return
        nodes = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        yield nodes, np.linalg.solve(basis[nodes].T, basis.T).T


def _span(columns: NDArray) -> NDArray:
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > 1e-9 * sizes[0]]
