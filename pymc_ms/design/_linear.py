"""The kernels' parameters as one matrix product: X·B, by period and slot.

X holds the distinct columns of all design matrices, and B the coefficients in their slots. A *slot*
is one linked parameter of one transition. A *period* is a stretch of one subject's follow-up in
which no covariate changes.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Multiplications in one product. For more, BLAS starts threads, and those go on spinning on the
#: cores that the kernel's threads need next.
_LARGEST_PRODUCT = 2**17
_ONE = np.ones(1)


class Predictor(NamedTuple):
    """One slot: ``offset + matrix @ coefficients[indices]``, a value for each period."""

    offset: NDArray
    matrix: NDArray
    indices: NDArray


class Linear:
    """The predictors' distinct `columns`, times weights linear in ``size`` coefficients."""

    def __init__(self, predictors: Sequence[Predictor], size: int) -> None:
        distinct: dict[bytes, tuple[int, NDArray]] = {}
        entries = []
        for slot, (offset, matrix, indices) in enumerate(predictors):
            constant = [(offset, size)] * int(offset.any() or not len(indices))
            for column, index in [*zip(matrix.T, indices, strict=True), *constant]:
                row, _ = distinct.setdefault(column.tobytes(), (len(distinct), column))
                entries.append((row * len(predictors) + slot, index))
        self.columns = np.column_stack([column for _, column in distinct.values()])
        self.shape, self._size = (len(distinct), len(predictors)), size
        self._cells, self._sources = np.transpose(entries)

    @cached_property
    def _blocks(self) -> list[slice]:
        step = max(64, _LARGEST_PRODUCT // (self.shape[0] * self.shape[1]))
        return [slice(first, first + step) for first in range(0, len(self.columns), step)]

    def of_rows(self, periods: NDArray) -> "Linear":
        """The same for some of the periods."""
        other = copy.copy(self)
        other.columns = self.columns[periods]
        vars(other).pop("_blocks", None)
        return other

    def selection(self) -> NDArray:
        """The flat weights, as a matrix to multiply by the coefficients and a final 1."""
        counts = np.zeros((self.shape[0] * self.shape[1], self._size + 1))
        np.add.at(counts, (self._cells, self._sources), 1.0)
        return counts

    def apply(self, coefficients: NDArray) -> NDArray:
        """By period and slot. Coefficients after the first ``size`` play no part."""
        values = np.concatenate((coefficients[: self._size], _ONE))[self._sources]
        weights = np.bincount(self._cells, values, self.shape[0] * self.shape[1])
        parameters = np.empty((len(self.columns), self.shape[1]))
        for block in self._blocks:
            np.matmul(self.columns[block], weights.reshape(self.shape), out=parameters[block])
        return parameters

    def pull_back(self, by_parameters: NDArray, weights: NDArray) -> NDArray:
        """The gradient by the coefficients, with each period counted ``weights`` times."""
        by_cell = np.zeros(self.shape)
        for block in self._blocks:
            by_cell += (self.columns[block].T * weights[block]) @ by_parameters[block]
        return np.bincount(self._sources, by_cell.ravel()[self._cells], self._size + 1)[:-1]
