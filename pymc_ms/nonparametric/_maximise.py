"""The two EM algorithms, and their acceleration.

At the optimum no way's slope exceeds the number at risk: the reduced gradient, their difference,
is never negative, and so is 0 wherever there is mass. Plain EM creeps there, because most masses
end at 0. In the square roots of the probabilities those are ordinary points, and an EM step is a
scaled gradient step, which L-BFGS improves on. A line search keeps the likelihood rising.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.nonparametric._chain import Chain, Expected

_PLAIN_STEPS, _MEMORY, _REVIVE_EVERY = 30, 12, 60


class Solution(NamedTuple):
    """Probabilities by bin and way, and how they were reached."""

    ways: NDArray
    expected: Expected
    #: The log-likelihood at the start, and after each iteration.
    history: list[float]
    violation: float


def violations(expected: Expected) -> NDArray:
    """Minus the reduced gradients, as fractions of the number at risk plus 1."""
    return (expected.slopes - expected.at_risk) / (expected.at_risk + 1)


def multinomial_step(chain: Chain, ways: NDArray, expected: Expected) -> NDArray:
    """Expected counts over the number at risk. Staying is a way too, so the sum stays 1."""
    return np.divide(
        ways * expected.slopes, expected.at_risk, out=ways.copy(), where=expected.at_risk > 1e-250
    )


def poisson_step(chain: Chain, ways: NDArray, expected: Expected) -> NDArray:
    """Each subject has a latent Poisson count for each edge, and takes the first to fire."""
    size = len(chain.graph.edges)
    is_edge, counts = np.arange(ways.shape[1]) < size, ways * expected.slopes
    leaving = np.clip(chain.by_state(ways * is_edge), 1e-300, 1 - 1e-15)
    total, followed = -np.log1p(-leaving), counts.sum(axis=1, keepdims=True)
    rates = ways * total / leaving
    after_first = np.where(
        total < 1e-6, 0.5, 1 / leaving - 1 / total
    )  # the fraction of the bin that is left
    unseen = followed - expected.at_risk + chain.by_state(counts * is_edge) * after_first
    rates = (
        np.divide(counts + rates * unseen, followed, out=rates, where=followed > 1e-250) * is_edge
    )
    total = np.maximum(chain.by_state(rates), 1e-300)
    return np.where(is_edge, rates * -np.expm1(-total) / total, np.exp(-total))


class _Memory:
    """The latest steps and changes of gradient, in the compact form of L-BFGS."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, _MEMORY, size))
        self._products, self._order = np.zeros((_MEMORY, _MEMORY)), [*range(0)]

    def add(self, step: NDArray, change: NDArray) -> None:
        if step @ change > 0:
            at = self._order.pop(0) if len(self._order) == _MEMORY else len(self._order)
            self._order.append(at)
            self._steps[at], self._changes[at] = step, change
            self._products[:, at] = self._steps @ change

    def clear(self) -> bool:
        """Forget everything. Returns whether there was anything."""
        had, self._order = bool(self._order), []
        return had

    def direction(self, gradient: NDArray, scales: NDArray) -> NDArray:
        order, first, second = self._order, np.zeros(_MEMORY), np.zeros(_MEMORY)
        if not order:
            return scales * gradient
        triangle, latest = np.triu(self._products[np.ix_(order, order)]), self._changes[order[-1]]
        first[order] = np.linalg.solve(triangle, (self._steps @ gradient)[order])
        rest = (
            scales
            * (gradient - first @ self._changes)
            * (triangle[-1, -1] / (latest @ (scales * latest)))
        )
        second[order] = np.linalg.solve(
            triangle.T, triangle.diagonal() * first[order] - (self._changes @ rest)[order]
        )
        return rest + second @ self._steps


class _Ascent:
    def __init__(self, chain: Chain, weights: NDArray, ways: NDArray) -> None:
        self._chain, self._weights, self._memory = chain, weights, _Memory(ways.size)
        self._roots, self.ways, self.expected, self._gradient = self._at(np.sqrt(ways))

    def _at(self, roots: NDArray) -> tuple[NDArray, NDArray, Expected, NDArray]:
        sums = self._chain.by_state(roots**2)
        ways = roots**2 / sums
        expected = self._chain.expect(ways, self._weights)
        return (
            roots,
            ways,
            expected,
            (2 * roots / sums * (expected.slopes - expected.at_risk)).ravel(),
        )

    def step(self) -> bool:
        """Returns whether it gained."""
        scales = (self._chain.by_state(self._roots**2) / (4 * self.expected.at_risk + 1e-2)).ravel()
        step = self._memory.direction(self._gradient, scales)
        for _ in range(25):
            trial = self._at(self._roots + step.reshape(self._roots.shape))
            if trial[2].loglik > self.expected.loglik:
                self._memory.add(step, self._gradient - trial[3])
                self._roots, self.ways, self.expected, self._gradient = trial
                return True
            step /= 3
        return self._memory.clear() and self.step()

    def revive(self, tol: float) -> bool:
        """Give mass to ways that should have some, and have too little to grow from."""
        wanted = violations(self.expected)
        sums = self._chain.by_state(self._roots**2)
        for size in (1e-2, 1e-3, 1e-4, 1e-6):
            floor = size * wanted * (wanted > tol) / (self.expected.at_risk + 1)
            if not (floor > 10 * self.ways).any():
                break
            trial = self._at(np.copysign(np.sqrt(np.maximum(self.ways, floor) * sums), self._roots))
            if trial[2].loglik > self.expected.loglik:
                self._roots, self.ways, self.expected, self._gradient = trial
                return True
        return False


def maximise(
    chain: Chain,
    weights: NDArray,
    poisson: bool,
    tol: float,
    accelerate: bool,
    most: int,
    tick: Callable[[int], object] = bool,
) -> Solution:
    """From probabilities of 1/bins, until no violation is above ``tol``, or ``most`` iterations."""
    bins, widest = len(chain.times) - 1, max(map(len, chain.graph.exits))
    ways = chain.with_stays(np.full((bins, len(chain.graph.edges)), 1 / max(bins, widest + 1)))
    expected, em_step = chain.expect(ways, weights), poisson_step if poisson else multinomial_step
    aim = tol / 1000 if accelerate else tol  # the last digits then come cheaply
    history, ascent, enough = [expected.loglik], None, most
    while (
        len(history) <= most and np.isfinite(expected.loglik) and violations(expected).max() > aim
    ):
        tick(0)
        if violations(expected).max() <= tol:
            enough = min(enough, 2 * len(history))
            if len(history) >= enough:
                break
        if not accelerate or len(history) <= _PLAIN_STEPS:
            ways = em_step(chain, ways, expected)
            expected = chain.expect(ways, weights)
        else:
            ascent = ascent or _Ascent(chain, weights, ways)
            revived = len(history) % _REVIVE_EVERY == 0 and ascent.revive(aim)
            if not (revived or ascent.step() or ascent.revive(aim)):
                break
            ways, expected = ascent.ways, ascent.expected
        history.append(expected.loglik)
    return Solution(ways, expected, history, float(violations(expected).max()))
