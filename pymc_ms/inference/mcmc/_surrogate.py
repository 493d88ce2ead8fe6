"""A cheap stand-in for a costly log-likelihood, for chains whose draws are then corrected.

Most subjects' log-likelihoods are nearly combinations of one another's across a posterior. So a few
subjects with weights (a coreset), on a coarse rule, plus a linear term, differ from the whole by
little but a constant. They are picked greedily, to match the whole's gradient at some draws.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from pymc_ms._parallel import cores
from pymc_ms.inference._correction import Correction
from pymc_ms.inference._draws import evenly
from pymc_ms.inference.mcmc._pilot import Pilot
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._evaluator import UnreachableError
from pymc_ms.likelihood._objective import LocalObjective

#: For each attempt: the sd of the error that a coreset may have, and its rule's error a subject.
ATTEMPTS = (0.2, 5e-4), (0.1, 1e-4), (0.03, 2e-5)
#: A stand-in must save this factor, of an exact gradient that takes this many microseconds.
_SAVING, _COSTLY = 1.5, 1000.0
_RULE_DRAWS, _FEWEST_DRAWS, _MOST_CANDIDATES, _MOST_MEMBERS = 6, 24, 3000, 800
#: A coarse rule is not smooth at extreme shapes, so the few's rule is chosen across many draws.
_FEW_RULE_DRAWS = 60
#: The stand-in is flattened until that alone gives the log weights this sd. Its tails are then the
#: heavier, which keeps the weights bounded.
_FLATTENING = 0.15
#: Below this, a better stand-in is cheaper than the draws that the weights cost.
LEAST_EFFICIENCY = 0.4


class Moving(NamedTuple):
    """What the chains move on: the log-likelihood of some subjects, plus slope·coefficients."""

    objective: LocalObjective
    rule: Packed
    slope: NDArray

    def value(self, coefficients: NDArray) -> float:
        return self.objective.pointwise(coefficients, self.rule).sum() + self.slope @ coefficients


def surrogate(
    objective: LocalObjective, pilot: Pilot, attempt: int, draws: NDArray | None
) -> Moving | None:
    """One that suits some draws, or else the pilot's. None where it would save too little."""
    if pilot.optimum is None or attempt >= len(ATTEMPTS):
        return None
    # Across a posterior, cycles need about twice the work that they do at its mode.
    exact = objective.likelihood.work(pilot.optimum.rule) * (2 if objective.has_cycles else 1)
    if exact < _COSTLY:
        return None
    (most_sd, error), study = ATTEMPTS[attempt], objective.study
    looser = max(error * study.size[1] / study.tol, 1.0)
    typical = pilot.plausible(objective, _RULE_DRAWS) if draws is None else draws[:_RULE_DRAWS]
    try:
        rule = objective.choose_rule(typical, looser=looser).quadrature
        moving = Moving(objective, rule, np.zeros(pilot.draws.shape[1]))
        is_plain = not (study.design.groups or study.design.imputer)
        few = _coreset(moving, pilot, draws, most_sd) if is_plain else None
        if few is not None:
            own = objective.of_subjects(*few[:2])
            looser = max(error * own.weights.sum() / own.tol, 1.0)
            moving = Moving(
                own, own.choose_rule(few[3][:_FEW_RULE_DRAWS], looser=looser).quadrature, few[2]
            )
    except UnreachableError:
        return None
    return moving if moving.objective.likelihood.work(moving.rule) * _SAVING < exact else None


def is_far_off(objective: LocalObjective, moving: Moving, draws: NDArray) -> bool:
    """Whether the weights of some draws are hopeless, which a coarse rule shows at little cost."""
    looser = max(ATTEMPTS[1][1] * objective.study.size[1] / objective.tol, 1.0)
    rule = objective.choose_rule(evenly(draws, _RULE_DRAWS), looser=looser).quadrature
    logs = objective.totals(draws, rule) - [moving.value(draw) for draw in draws]
    return Correction.of(logs).efficiency < LEAST_EFFICIENCY


def _coreset(
    whole: Moving, pilot: Pilot, draws: NDArray | None, most_sd: float
) -> tuple[NDArray, ...] | None:
    """Subjects, their weights, the slope, and the plausible draws that they were fitted to."""
    objective, size = whole.objective, len(pilot.estimates)
    candidates = _candidates(whole, pilot)
    floor = pilot.floor if draws is None else -np.inf
    draws = (pilot.draws if draws is None else draws)[:, :size]
    with ThreadPoolExecutor(cores()) as pool:
        results = list(pool.map(partial(_evaluate, whole, candidates), draws))
    terms, scores = (np.array(own) for own in zip(*results, strict=True))
    is_kept = (terms[:, -1] > floor) & np.isfinite(scores.sum(axis=(1, 2)) + terms.sum(axis=1))
    draws, terms, scores = draws[is_kept], terms[is_kept], scores[is_kept]
    if len(draws) < _FEWEST_DRAWS:
        return None
    n_fitted = 2 * len(draws) // 3
    means = scores[:n_fitted].mean(axis=0)
    rows = ((scores[:n_fitted] - means) @ pilot.root).swapaxes(1, 2).reshape(-1, len(means))
    costs = np.bincount(objective.likelihood.gaps.subject)[candidates]
    gains = 1 / np.sqrt(((rows[:, :-1] ** 2).sum(axis=0) + 1e-300) * costs)
    chosen, weights = np.empty(0, int), np.empty(0)
    for _ in range(200):
        ranks = (rows[:, -1] - rows[:, chosen] @ weights) @ rows[:, :-1] * gains
        ranks[chosen] = -np.inf
        chosen = np.r_[chosen, np.argsort(-ranks, kind="stable")[: 1 + len(chosen) // 8]]
        weights = _non_negative(rows[:, chosen], rows[:, -1])
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        slope = means[-1] - weights @ means[chosen]
        errors = terms[:, -1] - terms[:, chosen] @ weights - draws @ slope
        if not 0 < len(chosen) <= min(_MOST_MEMBERS, len(candidates) / _SAVING):
            return None
        if errors[n_fitted:].std() <= most_sd:
            order, power = np.argsort(chosen), 1 - _FLATTENING / np.sqrt(max(size, 4) / 2)
            slope = np.pad(power * slope, (0, len(whole.slope) - size))
            return candidates[chosen[order]], power * weights[order], slope, draws
    return None


def _candidates(whole: Moving, pilot: Pilot) -> NDArray:
    """The subjects that count. Of very many, the most informative and a random sample."""
    objective = whole.objective
    counted = np.flatnonzero(objective.weights > 0)
    if len(counted) <= _MOST_CANDIDATES:
        return counted
    sizes = np.linalg.norm(objective.scores(pilot.estimates, whole.rule) @ pilot.root, axis=1)
    some = np.random.default_rng(0).choice(counted, _MOST_CANDIDATES * 2 // 3, replace=False)
    return np.union1d(some, np.argsort(-sizes)[: _MOST_CANDIDATES // 3])


def _evaluate(whole: Moving, candidates: NDArray, draw: NDArray) -> tuple[NDArray, NDArray]:
    """Each candidate's log-likelihood and gradient, and last of all the weighted totals."""
    objective = whole.objective
    result = objective.likelihood.evaluate(objective.design.parameters(draw), whole.rule)
    with np.errstate(all="ignore"):
        loglik = np.where(objective.weights > 0, result.loglik, 0.0)
        scores = objective.design.scores(result.gradient, objective.subject)
        totals = objective.weights @ loglik, objective.weights @ scores
    return np.r_[loglik[candidates], totals[0]], np.vstack([scores[candidates], totals[1]])


def _non_negative(columns: NDArray, target: NDArray) -> NDArray:
    """Non-negative least squares, by way of the small matrix of the columns' products."""
    products = columns.T @ columns
    root = np.linalg.cholesky(products + np.diag(1e-10 * products.diagonal() + 1e-300))
    return nnls(root.T, solve_triangular(root, target @ columns, lower=True), maxiter=10_000)[0]
