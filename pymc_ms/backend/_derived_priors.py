"""Priors on a median sojourn or on a probability, for the average subject.

The prior of the coefficients is multiplied by the stated density of the quantities, and divided
by the one that they had before, so that the stated one is their marginal. The divisor is a normal
approximation, on a scale on which the quantities are nearly linear in the coefficients. It is
tilted to have the true density's slope where the stated priors lie.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import networkx as nx
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms._messages import show
from pymc_ms.backend._compat import evaluate
from pymc_ms.backend._op import SymbolicLikelihood
from pymc_ms.data._observations import Observation
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.likelihood._accuracy import Target, choose_rule
from pymc_ms.likelihood._evaluator import radius_of
from pymc_ms.likelihood._invented import History, InventedHistories, between_visits, joined
from pymc_ms.priors._derived import Quantity
from pymc_ms.priors._elicit import Between, as_dist

#: A median is interpolated among these log multiples of the mean follow-up, to about 0.1%.
_LOG_TIMES = np.linspace(-7, 7, 97)
#: The divisor is constant beyond this many standard deviations. Its tails are lighter than a stated
#: prior's can be, so the ratio would have a spike wherever a probability rounds to 1.
_FARTHEST = 6.0
#: The tilt is measured over this many times a stated prior's width, from at least this many draws.
_WIDER, _FEWEST = 2.0, 30


def _first_states(quantity: Quantity, study: Study) -> dict[States, float]:
    """As in a prediction's average: by ``initial=``, or else the fitted subjects' own."""
    histories, initial = study.histories, study.design.process.initial
    if quantity.time is None or initial:
        return {quantity.states if quantity.time is None else frozenset(initial): 1.0}
    weights: dict[States, float] = {}
    totals = np.bincount(
        histories.codes[histories.bounds[:-1]], study.weights / study.weights.sum()
    )
    for seen, total in zip(histories.observations, totals, strict=False):
        ways = product(seen.states, quantity.states)
        if total and any(nx.has_path(study.graph.digraph, *way) for way in ways):
            weights[seen.states] = weights.get(seen.states, 0.0) + total
    if not weights:
        raise ModelError(f"No subject can reach the state of {show(quantity.key)}. Remove it.")
    return weights


def _linked(
    quantity: Quantity, study: Study, row: Any, rows: NDArray, name: str
) -> tuple[Any, NDArray]:
    """The quantity on its link scale: for a symbolic row of parameters, and for some rows."""
    graph, exposure = study.graph, study.exposure
    lengths = (
        exposure.span * np.exp(_LOG_TIMES) if quantity.time is None else np.array([quantity.time])
    )
    unseen = frozenset() if quantity.time is None else graph.states
    process, starts = study.design.process, _first_states(quantity, study)
    if quantity.time is None:
        process = process._replace(initial={})
    histories = joined(
        History(
            [Observation(first, frozenset()), Observation(quantity.states, unseen)],
            [quantity.start, quantity.start + length],
            [0, 0],
        )
        for length in lengths
        for first in starts
    )
    size, log_weights = len(lengths) * len(starts), np.log(list(starts.values()))
    likelihood = InventedHistories(
        study, histories, process=between_visits(process._replace(errors={}), quantity.start)
    ).likelihood
    each = [np.tile(values, (size, 1)) for values in rows]
    middle = np.median(each, axis=0)
    # Far draws could go round a cycle too often to integrate.
    order = np.argsort(np.abs(rows - rows.mean(0)).sum(1))
    spread = [each[i] for i in (order[:5] if likelihood.gaps.cyclic.any() else order[::80])]
    rule = choose_rule(
        likelihood,
        [middle, *spread],
        Target(1e-5 * size, np.ones(size), radius_of(study)),
    ).quadrature

    def link(loglik: Any) -> Any:
        loglik = pt.maximum(loglik, np.float64(-1e100)) + log_weights
        if len(starts) > 1:  # there is then one length
            loglik = pt.logsumexp(loglik, axis=-1, keepdims=True)
        loglik = pt.minimum(loglik, np.float64(-1e-100))
        linked = pt.log(-(loglik if quantity.falls else pt.log1mexp(pt.maximum(loglik, -200))))
        if quantity.time is not None:
            return linked[..., 0]
        passed = (math.log(math.log(2)) - linked[..., :-1]) / (
            linked[..., 1:] - linked[..., :-1] + 1e-12
        )
        return math.log(lengths[0]) + (_LOG_TIMES[1] - _LOG_TIMES[0]) * pt.clip(passed, 0, 1).sum(
            axis=-1
        )

    symbolic = SymbolicLikelihood(name, likelihood, likelihood.everyone, rule)
    drawn = np.array([likelihood.evaluate(values, rule, gradient=False).loglik for values in each])
    before = evaluate(link(pt.as_tensor(drawn)))
    return link(
        symbolic(pt.ones((size, 1)) * row)
    ), before if quantity.time is None else before.clip(-15, 5)


def _log_density(quantity: Quantity, linked: Any) -> Any:
    """The stated density, on the link scale."""
    if isinstance(quantity.prior, Between):
        if quantity.time is None:
            return pm.logp(as_dist(quantity.prior, np.log, show(quantity.key), "positive"), linked)

        def link(p: NDArray) -> NDArray:
            return np.log(-np.log(p if quantity.falls else 1 - p))

        return pm.logp(as_dist(quantity.prior, link, show(quantity.key), "between 0 and 1"), linked)
    if quantity.time is None:
        return pm.logp(quantity.prior, pt.exp(linked)) + linked
    probability = pt.exp(-pt.exp(linked)) if quantity.falls else -pt.expm1(-pt.exp(linked))
    return pm.logp(quantity.prior, probability) + linked - pt.exp(linked)


def _tilt(
    quantities: Sequence[Quantity], before: NDArray, covariance: NDArray
) -> tuple[NDArray, NDArray]:
    """Where the stated priors lie, and the slope there of log(true density / normal density).

    Draws of each are weighted by a widened copy of the stated density, and their means compared.
    """
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal(before.mean(1), covariance, 50_000).T
    means = []
    for sample in (normal, before):
        pairs = zip(quantities, map(pt.as_tensor, sample), strict=True)
        with np.errstate(all="ignore"):
            logs = evaluate(sum(_log_density(*pair) for pair in pairs))
        weights = softmax(np.nan_to_num(logs, nan=-1e300, neginf=-1e300) / _WIDER**2)
        if logs[np.isfinite(logs)].size < _FEWEST or weights @ weights > 1 / _FEWEST:
            return np.zeros(len(before)), np.zeros(len(before))
        means.append(sample @ weights)
    spread = np.atleast_2d(np.cov(before, aweights=weights))
    return means[1], np.linalg.lstsq(spread, means[1] - means[0])[0]


def add_quantities(
    name: str, quantities: Sequence[Quantity], study: Study, coefficients: Any, draws: NDArray
) -> None:
    """Add the priors to the current model. ``draws`` are of the coefficients without them."""
    slots = range(len(study.design.predictors))
    forms = np.array([study.scaling.mean(slot, held=False) for slot in slots])
    row, rows = (
        (forms[:, :-1] * coefficients).sum(axis=1) + forms[:, -1],
        draws @ forms[:, :-1].T + forms[:, -1],
    )
    linked, before = zip(
        *(_linked(q, study, row, rows, f"{name}_{i}") for i, q in enumerate(quantities)),
        strict=True,
    )
    covariance = np.atleast_2d(np.cov(before))
    if np.linalg.eigvalsh(covariance)[0] < 1e-6:
        raise ModelError(
            f"The priors on {', '.join(q.key for q in quantities)} ask for more than the free "
            "coefficients can give. Remove one, or use a family with more parameters."
        )
    offset = pt.stack(linked) - np.mean(before, axis=1)
    stated = sum(_log_density(q, value) for q, value in zip(quantities, linked, strict=True))
    distance = (offset[:, None] * np.linalg.inv(covariance) * offset).sum()
    centre, slope = _tilt(quantities, np.array(before), covariance)
    tilt = pt.clip(((pt.stack(linked) - centre) * slope).sum(), -_FARTHEST, _FARTHEST)
    pm.Potential(name, stated + 0.5 * pt.minimum(distance, _FARTHEST**2) - tilt)
