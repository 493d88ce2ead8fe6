"""Predicting for subjects whose groups are new, with those groups' effects given their rows."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from pymc_ms._messages import listing
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.likelihood._effects import Effects
from pymc_ms.likelihood._evaluator import Evaluator
from pymc_ms.prediction._estimand import Draw, Function, Prepare

#: The most new effects that may depend on one another.
_MOST_TOGETHER = 150


def given_their_rows(study: Study, n_fitted: int, inner: Prepare) -> Prepare:
    """``inner`` gives values by subject, from coefficients with the study's new levels in them.

    Each draw of the fit gets one draw of the new effects. With no seed, they are averaged over.
    """
    evaluator, n_new = Evaluator(study), len(study.design.names) - n_fitted
    effects = Effects(evaluator, n_fitted + np.arange(n_new))
    if effects.n_axes > _MOST_TOGETHER:
        raise ModelError(
            f"These subjects link {effects.n_axes} new random effects, of "
            f"{listing(dict.fromkeys(group.column for group in study.design.groups))}, and the "
            f"limit is {_MOST_TOGETHER}. Fit the model again with their rows among the data."
        )

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        padded = [np.pad(coefficients, (0, n_new)) for coefficients, _ in points]
        rng, rough = np.random.default_rng(0), evaluator.choose_rule(padded[0]).quadrature
        typical = [effects.draw(given, rough, rng) for given in (padded * 5)[: max(len(padded), 5)]]
        rule = evaluator.choose_rule_across([*map(study.design.parameters, typical)], 1).quadrature
        function = inner([(own, seed) for seed, own in enumerate(typical)], accuracy)

        def evaluate(point: Draw) -> np.ndarray:
            given, seed = np.pad(point[0], (0, n_new)), point[1]
            if seed is not None:
                return function((effects.draw(given, rule, np.random.default_rng(seed)), seed))
            standard, log_terms = effects.nodes(given, rule)
            weights = softmax(log_terms, axis=0)[:, effects.cluster, None, None]
            values = np.array([function((effects.coefficients(given, s), None)) for s in standard])
            return np.where(weights > 1e-12, weights * values, 0.0).sum(axis=0)

        return evaluate

    return prepare
