"""The likelihood of an illness-death model by plain quadrature, for hazards that may jump.

A hazard is a function ``(entry, duration)``. The states are 0, 1 and the exact death 2; 9 is alive.
"""

from itertools import pairwise

import numpy as np

_U = np.linspace(-3.6, 3.6, 61)
_X = 1 / (1 + np.exp(-np.pi * np.sinh(_U)))
_WEIGHTS = np.pi * np.cosh(_U) * _X * _X[::-1] * (_U[1] - _U[0])


def _pieces(low, high, breaks):
    return pairwise(sorted({low, high, *(b for b in breaks if low < b < high)}))


def weibull(shape, scale, time):
    return shape / scale * (time / scale) ** (shape - 1)


class IllnessDeath:
    """``times`` and ``durations`` are where hazards jump. With a ``chance``, state 0 branches."""

    def __init__(self, hazards, times=(), durations=(), chance=None):
        self._hazards, self._times, self._durations = hazards, times, durations
        self._chance = chance

    def _survival(self, edge, entry, duration):
        breaks = [*self._durations, *(time - entry for time in self._times)]
        parts = (
            (b - a) * np.sum(_WEIGHTS * self._hazards[edge](entry, a + (b - a) * _X))
            for a, b in _pieces(0.0, duration, breaks)
        )
        return np.exp(-sum(parts))

    def _sojourn(self, state, entry, duration, then=None):
        """The density of leaving for ``then``, or the probability of staying."""
        stays = {b: self._survival((a, b), entry, duration) for a, b in self._hazards if a == state}
        rate = self._hazards[state, then](entry, duration) if then else 1.0
        if state == 1 or self._chance is None:
            return rate * np.prod(list(stays.values()))
        shares = {1: self._chance * stays[1], 2: (1 - self._chance) * stays[2]}
        return rate * shares[then] if then else sum(shares.values())

    def probability(self, rows, origin):
        """Of ``(time, state)`` rows, for a subject who was healthy at the origin."""
        end, then = rows[-1][0], 2 if rows[-1][1] == 2 else None
        healthy = max([origin, *(time for time, state in rows if state == 0)])
        ill = min([end, *(time for time, state in rows if state == 1)])
        breaks = [
            *self._times,
            *(time - d for d in self._durations for time in (end, *self._times)),
        ]
        total = 0.0
        for a, b in _pieces(healthy, ill, [*breaks, *(origin + d for d in self._durations)]):
            for x, rest, weight in zip(_X, _X[::-1], _WEIGHTS, strict=True):
                falls = self._sojourn(0, origin, a - origin + (b - a) * x, 1)
                stays = self._sojourn(1, a + (b - a) * x, end - b + (b - a) * rest, then)
                total += (b - a) * weight * falls * stays
        if all(state != 1 for _, state in rows):
            total += self._sojourn(0, origin, end - origin, then)
        return total

    def loglik(self, rows, origin):
        """Given the first row."""
        return np.log(self.probability(rows, origin) / self.probability(rows[:1], origin))
