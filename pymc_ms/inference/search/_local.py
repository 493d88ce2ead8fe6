"""One local search for a maximum, with the quadrature rule kept in step with it.

The rule is fixed while the optimiser runs, so that the objective is smooth. The optimiser is
held in a box around the position at which the rule was chosen; then both move.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.inference.search._ascent import ascend
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._shape_scale import ShapeScale
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._accuracy import Choice
from pymc_ms.likelihood._evaluator import UnreachableError
from pymc_ms.likelihood._objective import Objective

#: Far from the optimum the log-likelihood need only be within this many times ``tol``.
COARSE = 30.0
#: With cycles, a climb begins on a rule with this error a subject.
_ROUGH = 0.004
#: A direction with less curvature than this (a standard deviation of 100 units) is flat.
FLAT = 1e-4
#: A search has converged when a Newton step would gain less than this. Along a ridge, where the
#: curvature is below `_RIDGE` and there may be no finite maximum, a hundred times as much.
_CONVERGED_GAIN, _RIDGE = 1e-6, 0.05
_BOX = 1.5
#: A start is hopeless when the average subject's log-likelihood is this far below the best.
_HOPELESS = 5.0
#: Up to this condition number, one-sided differences give standard errors to about 0.1%.
_DIFFERENCE, _WELL_CONDITIONED = 1e-5, 400.0


class Optimum(NamedTuple):
    """Where a search ended. ``value`` includes the log prior, if there is one."""

    point: NDArray
    value: float
    loglik: float
    #: Minus the Hessian of ``value`` by the search's position, and the point's Jacobian by that.
    information: NDArray
    stretch: NDArray
    converged: bool
    quadrature_error: float
    rule: Packed


class Search:
    """Maximises the log-likelihood plus the log prior of some coordinates."""

    def __init__(
        self, objective: Objective, coordinates: Coordinates, tick: Callable[[int], object] = bool
    ) -> None:
        self._objective, self._coordinates, self._tick = objective, coordinates, tick
        self._shape_scale = ShapeScale(objective.study.design, coordinates)
        self._latest: tuple[Any, Any, Any] = None, None, None
        study = objective.study
        #: How many times ``tol`` the error of the first rules may be.
        self.roughest = max(COARSE, _ROUGH * study.size[1] / study.tol * objective.has_cycles)

    def approach(self, point: NDArray, looser: float = COARSE) -> tuple[NDArray, float]:
        """Climb to near a maximum with coarse rules. Returns the point and its value."""
        position = best = self._shape_scale.position(point)
        is_exact, slack = self._objective.is_exact, looser * self._objective.study.tol
        best_value, box = -np.inf, 10 * _BOX if is_exact else _BOX
        best_rule: Packed | None = None
        for _ in range(40):
            try:
                rule = self._objective.choose_rule(self._coefficients(position), looser=looser)[0]
                value = self._evaluate(position, rule)[0]
            except UnreachableError:
                if best_rule is None:
                    raise
                value = -np.inf
            if value > best_value:
                gain, best, best_value, best_rule = value - best_value, position, value, rule
                if gain < min(slack, 0.3) or self._shape_scale.is_extreme(best):
                    break
                box = min(2 * box, 2 * _BOX) if gain < np.inf else box
            elif best_rule is None or box < 0.05 or value > best_value - slack:
                break
            else:  # the climb went where its rule was wrong
                box /= 4
            position, claimed = self._climb(best, best_rule, box)
            is_near = np.abs(position - best).max() < min(0.3, box / 2)
            if is_exact or (is_near and claimed < best_value + 0.1):
                return self._shape_scale.point(position), claimed
        return self._shape_scale.point(best), best_value

    def finish(self, point: NDArray, most_steps: int = 30, looser: float = 1.0) -> Optimum:
        """Take Newton steps to the maximum, under a rule that meets ``looser × tol`` there."""
        objective, position = self._objective, self._shape_scale.position(point)
        anchor = None
        if self.roughest > COARSE and most_steps:
            position, anchor, (rule, error) = self._polish(position, looser)
        for steps_left in range(most_steps, -1, -1):
            coefficients = self._coefficients(position)
            if anchor is None or not objective.is_near(coefficients, anchor):
                anchor = coefficients
                rule, error = objective.choose_rule(coefficients, looser=looser)
            value, gradient = self._evaluate(position, rule)
            information = self._information(position, rule, gradient, is_coarse=looser > 1)
            step = _newton_step(gradient, information)
            if step is None or not steps_left or self._shape_scale.is_extreme(position):
                break
            moved = self._take(step, position, value, rule)
            if moved is None:
                break
            position = moved
        if anchor is not coefficients and looser == 1:
            error = objective.error_at(coefficients, rule)
        point, loglik = self._shape_scale.point(position), value
        if self._coordinates.has_priors or self._coordinates.penalty.any():
            loglik = objective.value_and_gradient(coefficients, rule)[0]
        converged, stretch = (
            step is None and bool(np.isfinite(value)),
            self._shape_scale.stretch(point),
        )
        return Optimum(point, value, loglik, information, stretch, converged, error, rule)

    def _polish(self, position: NDArray, looser: float) -> tuple[NDArray, NDArray, Choice]:
        """Climb on the fine rule with the Hessian of a rough one, so that one fine Hessian does.

        Also gives the coefficients at which that rule was chosen.
        """
        objective, anchor = self._objective, self._coefficients(position)
        rough = objective.choose_rule(anchor, looser=self.roughest).quadrature
        information = self._information(position, rough, self._evaluate(position, rough)[1], True)
        curvatures, axes = np.linalg.eigh(information)
        matrix = axes * np.maximum(np.abs(curvatures), _RIDGE) @ axes.T
        medium = objective.choose_rule(anchor, looser=max(self.roughest / 10, looser)).quadrature
        position = ascend(partial(self._evaluate, rule=medium), lambda _: matrix, position, _BOX)[0]
        choice = objective.choose_rule(anchor := self._coefficients(position), looser=looser)
        evaluate = partial(self._evaluate, rule=choice.quadrature)
        return ascend(evaluate, lambda _: matrix, position, _BOX / 3)[0], anchor, choice

    def shrink_start(self, start: NDArray, known: Optimum) -> NDArray:
        """Move a start towards an optimum while it is hopeless, as stiff hazards are slow too."""
        for _ in range(6):
            value = self._evaluate(self._shape_scale.position(start), known.rule)[0]
            if value > known.value - _HOPELESS * self._objective.study.size[1]:
                break
            start = known.point + 0.7 * (start - known.point)
        return start

    def rises_to(self, known: Optimum, point: NDArray) -> bool:
        """Whether the value rises all the way from a point to an optimum, as on one hill."""
        start, end = map(self._shape_scale.position, (point, known.point))
        values = [self._evaluate(at, known.rule)[0] for at in np.linspace(start, end, 5)[:-1]]
        return bool((np.diff([*values, known.value]) > -1e-3).all()) and known.value < values[0] + 2

    def height(self, point: NDArray) -> float:
        """The value at a point, to within ``tol``."""
        rule = self._objective.choose_rule(self._coordinates.coefficients(point)).quadrature
        return self._evaluate(self._shape_scale.position(point), rule)[0]

    def score_information(self, point: NDArray, rule: Packed) -> NDArray:
        """Fisher's information about the point, estimated from the subjects' gradients."""
        information = self._objective.information(self._coordinates.coefficients(point), rule)
        jacobian = self._coordinates.jacobian(point)
        with np.errstate(over="ignore", invalid="ignore"):
            return jacobian.T @ information @ jacobian

    def is_extreme(self, point: NDArray) -> bool:
        """Whether a shape has run off towards 0 or infinity."""
        return self._shape_scale.is_extreme(point)

    def _coefficients(self, position: NDArray) -> NDArray:
        return self._coordinates.coefficients(self._shape_scale.point(position))

    def _evaluate(self, position: NDArray, rule: Packed) -> tuple[float, NDArray]:
        """A climb begins where the last one ended, so the latest result is kept."""
        if self._latest[1] is not rule or not np.array_equal(self._latest[0], position):
            self._tick(0)
            self._latest = position, rule, self._compute(self._shape_scale.point(position), rule)
        return self._latest[2]

    def _compute(self, point: NDArray, rule: Packed) -> tuple[float, NDArray]:
        coefficients = self._coordinates.coefficients(point)
        loglik, gradient = self._objective.value_and_gradient(coefficients, rule)
        log_prior, gradient = self._coordinates.add_prior(point, gradient)
        pull = self._coordinates.penalty @ point
        log_prior, gradient = log_prior - pull @ point / 2, gradient - pull
        if not (np.isfinite(loglik + log_prior) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(point))
        return loglik + log_prior, self._shape_scale.pull_back(point, gradient)

    def _climb(self, start: NDArray, rule: Packed, box: float) -> tuple[NDArray, float]:
        def curvature(position: NDArray) -> NDArray:
            point, coordinates = self._shape_scale.point(position), self._coordinates
            guess = self.score_information(point, rule) + coordinates.penalty
            stretch = self._shape_scale.stretch(point)
            return stretch.T @ guess @ stretch + np.eye(len(point)) * (
                1 if coordinates.has_priors else _RIDGE
            )

        return ascend(lambda position: self._evaluate(position, rule), curvature, start, box)

    def _take(self, step: NDArray, start: NDArray, value: float, rule: Packed) -> NDArray | None:
        for halvings in range(25):
            trial = start + step / 2**halvings
            trial_value = self._evaluate(trial, rule)[0]
            if trial_value > value:
                # A shortened step suggests a curved ridge, which many cheap steps follow better.
                return self._climb(trial, rule, _BOX / 3)[0] if halvings else trial
        return None

    def _information(
        self, position: NDArray, rule: Packed, gradient: NDArray, is_coarse: bool
    ) -> NDArray:
        """Differences of the exact gradient: one-sided, unless some direction is nearly flat."""

        def one_sided(step: float) -> NDArray:
            moved = [self._evaluate(position + s, rule)[1] for s in step * np.eye(len(position))]
            rows = (gradient - moved) / step
            return (rows + rows.T) / 2

        ahead = one_sided(_DIFFERENCE)
        curvatures = np.linalg.eigvalsh(ahead)
        if is_coarse or curvatures[0] > max(curvatures[-1] / _WELL_CONDITIONED, _RIDGE):
            return ahead
        return (ahead + one_sided(-_DIFFERENCE)) / 2


def _newton_step(gradient: NDArray, information: NDArray) -> NDArray | None:
    """A bounded step uphill, also from a saddle; or None at a maximum."""
    curvatures, directions = np.linalg.eigh(information)
    slopes = directions.T @ gradient
    lengths = slopes / np.maximum(np.abs(curvatures), FLAT / 10)
    gains = slopes * lengths / 2 / np.where(curvatures < _RIDGE, 100, 1)
    if curvatures[0] < -10 * FLAT:
        lengths[0] = np.copysign(max(abs(lengths[0]), 0.5), slopes[0])
    elif gains.sum() < _CONVERGED_GAIN:
        return None
    return directions @ np.clip(lengths, -_BOX, _BOX)
