"""Predicting for subjects whose groups are new, with those groups' effects given their rows."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms._messages import listing
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.likelihood._effects import Effects
from pymc_ms.likelihood._evaluator import Evaluator
from pymc_ms.likelihood._imputing import held_at
from pymc_ms.prediction._estimand import Draw, Function, Prepare

#: The most new effects that may depend on one another.
_MOST_TOGETHER = 150


def _unweighted(study: Study, evaluator: Evaluator, n_fitted: int) -> Evaluator:
    """A weight counts subjects who each have their own frailty, so it says no more of one."""
    new = {group.column for group in study.design.groups if group.block.indices.max() >= n_fitted}
    if study.panel.subject_column in new:
        if len(new) > 1 and (study.weights != 1).any():
            raise ModelError(
                "New frailties and new groups together take no weights=. Repeat the rows."
            )
        evaluator = copy.copy(evaluator)
        evaluator.weights = np.ones(len(study.weights))
    return evaluator


def _new_effects(evaluator: Evaluator, n_fitted: int) -> Effects:
    effects = Effects(evaluator, np.arange(n_fitted, len(evaluator.design.names)))
    if effects.n_axes > _MOST_TOGETHER:
        raise ModelError(
            f"These subjects link {effects.n_axes} new random effects, of "
            f"{listing(dict.fromkeys(group.column for group in evaluator.design.groups))}, and the "
            f"limit is {_MOST_TOGETHER}. Fit the model again with their rows among the data."
        )
    return effects


def with_new_effects(
    study: Study, draws: NDArray, rng: np.random.Generator, held: Evaluator | None = None
) -> NDArray:
    """Some draws of a fit, each followed by a draw of the effects of the study's new levels."""
    if not (n_new := len(study.design.names) - draws.shape[1]):
        return draws
    padded = np.pad(draws, ((0, 0), (0, n_new)))
    evaluator = _unweighted(study, held or held_at(study, padded[0]), draws.shape[1])
    effects, rule = _new_effects(evaluator, draws.shape[1]), evaluator.choose_rule(padded[0])[0]
    return np.array([effects.draw(given, rule, rng) for given in padded])


def given_their_rows(study: Study, held: Evaluator, n_fitted: int, inner: Prepare) -> Prepare:
    """``inner`` gives values by subject, from coefficients with the study's new levels in them.

    Each draw of the fit gets one draw of the new effects. With no seed, they are averaged over.
    """
    evaluator, n_new = _unweighted(study, held, n_fitted), len(study.design.names) - n_fitted
    effects = _new_effects(evaluator, n_fitted)

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        given = np.resize([own for own, _ in points], (max(len(points), 5), n_fitted))
        typical = with_new_effects(study, given, np.random.default_rng(0), held)
        rule = evaluator.choose_rule_across([*map(held.design.parameters, typical)], 1).quadrature
        function = inner([(own, seed) for seed, own in enumerate(typical)], accuracy)

        def evaluate(point: Draw) -> NDArray:
            given, seed = np.pad(point[0], (0, n_new)), point[1]
            if seed is not None:
                return function((effects.draw(given, rule, np.random.default_rng(seed)), seed))
            standard, log_terms = effects.nodes(given, rule)
            weights = softmax(log_terms, axis=0)[:, effects.cluster, None, None]
            values = np.array([function((effects.coefficients(given, s), None)) for s in standard])
            return np.where(weights > 1e-12, weights * values, 0.0).sum(axis=0)

        return evaluate

    return prepare
