"""The Aalen–Johansen estimate of the state last seen, from observed and from expected moves.

Both use the same subjects at risk, so under the model they differ by a martingale, whatever
decides the visits and the end of follow-up.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.checks._one_step import Counts, Steps
from pymc_ms.checks._record import Record


class Expectation(NamedTuple):
    """Expected numbers by time and state, and the covariance of the observed about them."""

    numbers: NDArray
    covariance: NDArray


class ProductLimit:
    """Numbers of subjects by time and state. Each subject joins at its first row.

    Parameters
    ----------
    record
        The rows.
    clock
        The time of each position.
    states
        The state at each position, out of ``size``.
    times
        When the numbers are wanted.
    """

    def __init__(
        self, record: Record, clock: NDArray, states: NDArray, size: int, times: NDArray
    ) -> None:
        self._record, self._clock, self._states, self._size = record, clock, states, size
        self._times = times

    def observed(self) -> NDArray:
        """From the moves that were recorded."""
        grid = self._grid()
        return self._carry(grid, self._matrices(self._flows(grid) / self._at_risk(grid)))[
            np.searchsorted(grid, self._times)
        ]

    def expected(self, steps: Steps, counts: Counts) -> Expectation:
        """From the moves that the model expects. ``counts`` are by step and by these states."""
        record, size, visit = self._record, self._size, steps.is_visit
        start, end = (self._on_clock(steps.gap, lags) for lags in (steps.start, steps.end))
        grid = self._grid(start, end)
        low, high, at_risk = (
            np.searchsorted(grid, start),
            np.searchsorted(grid, end),
            self._at_risk(grid),
        )
        source, weights = self._states[steps.gap], record.weights[record.subject[steps.gap], None]

        # Moves that no step accounts for are taken as they came.
        flows, lasts = self._flows(grid), high > low
        instant = counts.expected * ~lasts[:, None]
        np.add.at(flows, (high, source), weights * (instant - counts.observed))
        gradual = np.zeros_like(flows)
        _spread(
            gradual,
            grid,
            low[lasts],
            high[lasts],
            source[lasts],
            (weights * counts.expected)[lasts],
        )
        gradual *= 1 - np.eye(size)
        hazards = gradual / at_risk
        total = np.maximum(hazards.sum(axis=2, keepdims=True), 1e-300)
        matrices = self._matrices(hazards * -np.expm1(-total) / total) @ self._matrices(
            flows / at_risk
        )
        numbers = self._carry(grid, matrices)

        gains = np.r_[np.zeros((1, size)), numbers[:-1]] / at_risk[..., 0]
        moves = np.eye(size) - np.eye(size)[:, None]
        noise = np.tensordot(
            gradual * gains[..., None] ** 2, moves[..., None] * moves[:, :, None], 2
        )
        chances = counts.expected[visit, :, None]
        scales = (weights[visit, 0] * gains[high[visit], source[visit]] ** 2)[:, None, None]
        np.add.at(noise, high[visit], scales * chances * (np.eye(size) - chances.swapaxes(1, 2)))
        for index in range(1, len(grid)):
            noise[index] += matrices[index].T @ noise[index - 1] @ matrices[index]
        wanted = np.searchsorted(grid, self._times)
        return Expectation(numbers[wanted], noise[wanted])

    def _on_clock(self, gaps: NDArray, lags: NDArray) -> NDArray:
        clock, own = self._clock, self._record.lags
        inside = np.clip(clock[gaps] + (lags - own[gaps]), clock[gaps], clock[gaps + 1])
        return np.where(lags == own[gaps + 1], clock[gaps + 1], inside)

    def _grid(self, *more: NDArray) -> NDArray:
        record = self._record
        positions = np.r_[record.first, record.gaps + 1]
        return np.unique(np.concatenate([self._clock[positions], self._times, *more]))

    def _at_risk(self, grid: NDArray) -> NDArray:
        """By time and state, just before that time; infinite where nobody is."""
        record, gaps = self._record, self._record.gaps
        changes = np.zeros((len(grid) + 1, self._size, 2))
        amounts = np.column_stack([record.weights[record.subject[gaps]], np.ones(len(gaps))])
        for positions, sign in ((gaps, 1), (gaps + 1, -1)):
            places = np.searchsorted(grid, self._clock[positions]) + 1
            np.add.at(changes, (places, self._states[gaps]), sign * amounts)
        weight, heads = np.cumsum(changes[:-1], axis=0).transpose(2, 0, 1)
        return np.where(heads > 0, weight, np.inf)[..., None]

    def _flows(self, grid: NDArray) -> NDArray:
        record, gaps = self._record, self._record.gaps
        flows = np.zeros((len(grid), self._size, self._size))
        places = np.searchsorted(grid, self._clock[gaps + 1])
        np.add.at(
            flows,
            (places, self._states[gaps], self._states[gaps + 1]),
            record.weights[record.subject[gaps]],
        )
        return flows

    def _matrices(self, fractions: NDArray) -> NDArray:
        """Transition matrices with these entries off the diagonal."""
        return fractions + np.eye(self._size) * (1 - fractions.sum(axis=2, keepdims=True))

    def _carry(self, grid: NDArray, matrices: NDArray) -> NDArray:
        first, numbers = self._record.first, np.zeros((len(grid), self._size))
        places = np.searchsorted(grid, self._clock[first])
        np.add.at(numbers, (places, self._states[first]), self._record.weights)
        for index in range(1, len(grid)):
            numbers[index] += numbers[index - 1] @ matrices[index]
        return numbers


def _spread(
    into: NDArray, grid: NDArray, low: NDArray, high: NDArray, source: NDArray, amounts: NDArray
) -> None:
    """Share amounts evenly over the time from one point of the grid to another."""
    lengths = grid[high] - grid[low]
    # A running sum of rates would lose its digits to those of the shortest stretches.
    is_brief = lengths < 1e-7 * np.ptp(grid)
    rates, changes = (
        amounts * (~is_brief / lengths)[:, None],
        np.zeros((len(grid) + 1, *into.shape[1:])),
    )
    np.add.at(changes, (low + 1, source), rates)
    np.add.at(changes, (high + 1, source), -rates)
    into += (
        np.maximum(np.cumsum(changes[:-1], axis=0), 0)
        * np.diff(grid, prepend=grid[0])[:, None, None]
    )
    np.add.at(into, (high[is_brief], source[is_brief]), amounts[is_brief])
