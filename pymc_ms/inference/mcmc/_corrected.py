"""Correcting chains that ran on a coarse rule to the exact posterior, by importance weights."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms.inference._correction import Correction
from pymc_ms.inference._draws import evenly
from pymc_ms.inference.mcmc._rules import check_rule
from pymc_ms.inference.mcmc._surrogate import Moving
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._evaluator import UnreachableError
from pymc_ms.likelihood._objective import LocalObjective

#: The exact rule is chosen at half of this many draws, and checked at the others.
_RULE_DRAWS = 24
#: Of ``tol``. A rule is chosen with room to move from its draws, and ends well within its aim.
_FRACTION = 1.5
#: In median distances of the log weights from their median.
_OUTLYING = 6.0
#: A rule has failed for a subject if it is off by this many times ``tol``. A new one is chosen at
#: so many outliers. Checking ends when so many outliers have proved sound.
_FAILING, _FAR_DRAWS, _MOST_SOUND = 100.0, 12, 2


def at_each(
    function: Callable[[NDArray], Any], draws: NDArray, label: str, shown: object
) -> NDArray:
    """By chain and draw, on all cores. After Ctrl-C it gives the first draws, as far as it came."""
    results, n_chains = [], len(draws)
    with progress(label, draws[..., 0].size, shown) as advance, ThreadPoolExecutor(cores()) as pool:
        try:
            for values in pool.map(lambda own: [*map(function, own)], draws.swapaxes(0, 1)):
                results.append(values)
                advance(n_chains)
        except KeyboardInterrupt:
            pool.shutdown(cancel_futures=True)
            if not results:
                raise
    return np.swapaxes(results, 0, 1)


class Corrected(NamedTuple):
    """The weights of some chains, and by chain, draw and subject the exact log-likelihood."""

    correction: Correction
    pointwise: NDArray


class Corrector:
    """Keeps the exact log-likelihood at the draws so far, so longer chains cost only the rest."""

    def __init__(self, objective: LocalObjective, moving: Moving, shown: object) -> None:
        self._objective, self._moving, self._shown = objective, moving, shown
        #: The exact rule, and its estimated mean error across the draws.
        self.rule: Packed | None = None
        self.error = 0.0
        self._values: list[NDArray] = []

    def correct(self, draws: NDArray) -> Corrected:
        """``draws`` begin with those of the last call. After Ctrl-C the result is shorter."""
        if self.rule is None:
            self._choose_rule(draws)
        done = sum(values.shape[1] for values in self._values)
        if done < draws.shape[1]:
            label = "Correcting to the exact likelihood"
            self._values.append(at_each(self._both, draws[:, done:], label, self._shown))
            self._check_outliers(draws[:, done:], self._values[-1])
        values = np.concatenate(self._values, axis=1)
        return Corrected(
            Correction.of(values[..., 1:].sum(axis=-1) - values[..., 0]), values[..., 1:]
        )

    def _check_outliers(self, draws: NDArray, values: NDArray) -> None:
        """At an extreme draw the rule itself can fail for a subject, which gives an outlier.

        So the worst is computed by a rule of its own. The subjects for whom that matters get a rule
        that holds at all the outliers, and are computed again at every draw.
        """
        objective, draws = self._objective, draws[:, : values.shape[1]]
        is_checked, n_sound = np.zeros(values.shape[:2], bool), 0
        while n_sound < _MOST_SOUND:
            logs = values[..., 1:].sum(axis=-1) - values[..., 0]
            distances = np.nan_to_num(np.abs(logs - np.median(logs)), nan=np.inf)
            is_far = ~is_checked & (distances > _OUTLYING * max(float(np.median(distances)), 0.02))
            if not is_far.any():
                return
            at = np.unravel_index(np.where(is_far, distances, 0).argmax(), is_far.shape)
            is_checked[at], far = True, draws[is_far][np.argsort(-distances[is_far])][:_FAR_DRAWS]
            try:
                exact = objective.pointwise(draws[at], objective.choose_rule(draws[at]).quadrature)
                failing = np.flatnonzero(
                    ~(np.abs(exact - values[at][1:]) < _FAILING * objective.tol)
                )
                if len(failing):
                    few = objective.of_subjects(failing, objective.weights[failing])
                    rule = few.choose_rule(np.r_[far, evenly(draws, _FAR_DRAWS)]).quadrature
                    own = at_each(partial(few.pointwise, rule=rule), draws, "Refining", self._shown)
                    values[:, : own.shape[1], 1 + failing] = own
            except UnreachableError:
                return
            values[at][1:], n_sound = exact, n_sound + (not len(failing))

    def _both(self, draw: NDArray) -> NDArray:
        assert self.rule is not None
        return np.r_[self._moving.value(draw), self._objective.pointwise(draw, self.rule)]

    def _choose_rule(self, draws: NDArray) -> None:
        objective = self._objective
        points = [objective.design.parameters(draw) for draw in evenly(draws, _RULE_DRAWS)]
        rule = objective.choose_rule_across(points[::2], _FRACTION).quadrature
        self.error, self.rule = check_rule(objective, rule, points[1::2] or points, self._shown)
        if self.rule is not rule:
            self.error = check_rule(objective, self.rule, points[::2], self._shown)[0]
