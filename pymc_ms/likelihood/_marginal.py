"""The likelihood with the random effects of one grouping factor integrated out.

    L = Π_g ∫ Π_{i in g} Lᵢ(θ, root·z) φ(z) dz

Each integral is an adaptive Gauss–Hermite rule, whose nodes follow the group's mode as the
coefficients move. The gradient is the posterior mean of the gradient given the effects.
"""

import copy
from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from pymc_ms._messages import listing, show
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import CORRELATION, SD
from pymc_ms.errors import ModelError
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._accuracy import Choice
from pymc_ms.likelihood._effects import Effects, Nodes, Peak, over_space
from pymc_ms.likelihood._evaluator import Evaluator
from pymc_ms.likelihood._imputing import Imputing, evaluator_for

#: The nodes on each axis that are tried, by the number of effects that a group has.
_SIZES = {
    1: (5, 7, 9, 11, 15, 19, 25, 33, 45),
    2: (3, 5, 7, 9, 11, 15, 19),
    3: (3, 5, 7, 9, 11),
    4: (3, 5, 7),
}
MOST_EFFECTS = 25_000
#: The kernel's rule is chosen at the mode, and this many posterior sds to either side.
_WIDTH = 2.2


class Rule(NamedTuple):
    """The nodes of the effects, and the kernel's rule at all of them."""

    effects: Effects
    peak: Peak
    size: int
    quadrature: Packed


class Spreads:
    """The map from a search's coefficients, those of `Design.marginal`, to the design's own.

    With ``is_signed`` a standard deviation may be negative, and a correlation is given by its
    arcsine. The likelihood is then smooth at an sd of 0 and a correlation of ±1.
    """

    def __init__(self, design: Design, is_signed: bool) -> None:
        marginal, self._design, self.is_signed = design.marginal(), design, is_signed
        #: Where each coefficient of the search stands in the design.
        self.places = np.array([design.position(name) for name in marginal.names], int)
        self.size = marginal.n_searched
        self.sds, self.correlations = (
            np.array([i for b in marginal.blocks if b.role == role for i in b.indices], int)
            for role in (SD, CORRELATION)
        )
        given = Counter(own for group in design.groups for _, own in group.partners if own)
        #: Whether a correlation can take over the sign of an sd, for which it must be free to.
        self.may_flip = all(isinstance(own, str) and n == 1 for own, n in given.items())

    def full(self, coefficients: NDArray) -> NDArray:
        """With effects of 0."""
        own, full = coefficients.copy(), np.zeros(len(self._design.names), coefficients.dtype)
        if self.is_signed:
            own[self.correlations] = np.sin(own[self.correlations]) * (1 - 1e-10)
            own[self.sds] *= 1.0 if self.may_flip else np.sign(own[self.sds].real)
        full[self.places[: len(own)]] = own
        return full

    def pull_back(self, coefficients: NDArray, by_root: NDArray) -> NDArray:
        """By cluster, from gradients by `Design.root` to those by the spreads (a complex step)."""
        steps = 1e-30j * np.eye(len(coefficients))[self._design.n_searched : self.size]
        slopes = [self._design.root(self.full(coefficients + step)).imag * 1e30 for step in steps]
        return np.einsum("cab,sab->cs", by_root, np.reshape(slopes, (-1, *by_root.shape[1:])))


def check_one_factor(study: Study) -> NDArray:
    """Refuse random effects that cannot be integrated out. Gives the group of each subject."""
    design, remedy = study.design, "Use sample()"
    columns = list(dict.fromkeys(group.column for group in design.groups))
    if study.sample_of:
        raise ModelError(
            "Random effects take no partitioned panel. Make a Panel of a pandas frame."
        )
    if len(columns) > 1:
        raise ModelError(
            f"fit_ml() and fit_map() take random effects by one column, and this model has them by "
            f"{listing(columns)}. {remedy}, or put C({columns[1]}) in the formula as a fixed "
            "effect."
        )
    if len(design.groups) > max(_SIZES) or len(design.names) - design.n_leading > MOST_EFFECTS:
        raise ModelError(
            f"fit_ml() and fit_map() integrate up to {max(_SIZES)} random effects a group, and "
            f"{MOST_EFFECTS:,} in all. This model has {len(design.groups)} for each of "
            f"{len(design.groups[0].levels):,} groups. {remedy}; or tie their sds, which makes "
            "transitions share an effect."
        )
    codes, subject = design.group_codes[0], design.covariates.subject
    own = np.maximum.reduceat(codes, np.flatnonzero(np.diff(subject, prepend=-1)))
    if (moves := (codes >= 0) & (codes != own[subject])).any():
        raise ModelError(
            f"{show(columns[0])} changes within subject "
            f"{listing(study.panel.subjects[np.unique(subject[moves])])}, so fit_ml() and "
            f"fit_map() cannot integrate its effects out. {remedy}."
        )
    return own


class Marginal:
    """It has what a search calls of an `Evaluator`, on the coefficients of `Spreads`."""

    def __init__(self, study: Study, is_signed: bool) -> None:
        self.design, self.weights, self.tol = study.design, study.weights, study.tol
        self.spreads, self._units = Spreads(study.design, is_signed), study.marginal().scaling.unit
        #: A weight counts subjects who each have a frailty, but who share any other effect.
        self._outer = np.ones(len(self.weights))
        if self.design.groups[0].column == study.panel.subject_column:
            self._outer, study = self.weights, copy.copy(study)
            study.panel, study.tol = copy.copy(study.panel), self.tol / max(self.weights.mean(), 1)
            study.panel.weights = 1.0 * (self.weights > 0)
        self._given = evaluator_for(study)

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def has_cycles(self) -> bool:
        return self._given.has_cycles

    def totals(self, draws: NDArray, rule: Any) -> NDArray:
        weights = self._weights(rule.effects)
        return np.array(
            [logsumexp(self._nodes(d, rule).log_terms, axis=0) @ weights for d in draws]
        )

    def value_and_gradient(self, coefficients: NDArray, rule: Any) -> tuple[float, NDArray]:
        loglik, slopes, by_spreads = self._integrate(coefficients, rule)
        evaluator, weights = rule.effects.evaluator, self._weights(rule.effects)
        by_period = (evaluator.weights * self._outer)[evaluator.subject]
        searched = evaluator.design.pull_back(slopes, by_period, self.design.n_searched)
        value, gradient = float(loglik @ weights), np.r_[searched, weights @ by_spreads]
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(coefficients))
        return value, gradient

    def information(self, coefficients: NDArray, rule: Any) -> NDArray:
        """From the groups' scores; or if they are too few, from differences of the gradient."""
        effects, size = rule.effects, len(coefficients)
        if effects.n_clusters < 10 * size:
            here, steps = self.value_and_gradient(coefficients, rule)[1], np.diag(self._units)
            moved = [self.value_and_gradient(coefficients + 1e-5 * s, rule)[1] for s in steps]
            bends = (here - moved) / 1e-5 * self._units
            curvatures, axes = np.linalg.eigh((bends + bends.T) / 2)
            return axes * np.abs(curvatures) @ axes.T / np.outer(self._units, self._units)
        (_, slopes, by_spreads), evaluator = self._integrate(coefficients, rule), effects.evaluator
        scores = np.zeros((effects.n_clusters, self.design.n_searched))
        by_subject = evaluator.design.scores(slopes, evaluator.subject)
        np.add.at(scores, effects.cluster, by_subject * evaluator.weights[:, None])
        scores = np.hstack([scores, by_spreads])
        return scores.T * self._weights(effects) @ scores

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        centre = np.atleast_2d(coefficients).mean(axis=0)
        given, evaluator, error = self.spreads.full(centre), self._given, 0.0
        if isinstance(evaluator, Imputing):
            evaluator, error = evaluator.complete(given[None], looser / 2)
        effects = Effects(evaluator, np.arange(self.design.n_leading, len(given)))
        peak = effects.peak(given, quadrature := evaluator.rough_rule())
        if not evaluator.is_exact:
            sides = (peak.mode + side * peak.root.sum(axis=2) for side in (-_WIDTH, 0, _WIDTH))
            points = np.array([effects.coefficients(given, own) for own in sides])
            quadrature, more = evaluator.choose_rule(points, looser=0.4 * looser)
            peak, error = effects.peak(given, quadrature, peak), error + more * self._outer.mean()
        # The curvature, for standard errors, needs more nodes than the value does.
        sizes = _SIZES[effects.n_axes][looser <= 1 :]
        rules = (Rule(effects, peak, size, quadrature) for size in sizes)
        values = ((own, logsumexp(self._nodes(centre, own).log_terms, axis=0)) for own in rules)
        chosen: Any = None
        for (coarse, value), (finer, better) in pairwise(values):
            with np.errstate(invalid="ignore"):
                apart = float(np.nan_to_num(np.abs(value - better)) @ self._weights(effects))
            chosen = coarse if (is_met := apart + error <= 0.8 * looser * self.tol) else finer
            if is_met or apart < error / 10:
                break
        return Choice(chosen, error + apart)

    def error_at(self, coefficients: NDArray, rule: Any) -> float:
        finer, error = self.choose_rule(coefficients, looser=0.3)
        values = [self.totals(coefficients[None], own)[0] for own in (rule, finer)]
        return abs(values[0] - values[1]) + error

    def is_near(self, coefficients: NDArray, anchor: NDArray) -> bool:
        size = self.design.n_searched
        is_close = (np.abs(coefficients - anchor) < 0.1 * self._units)[size:].all()
        return bool(is_close) and self._given.is_near(coefficients[:size], anchor[:size])

    def posterior(self, coefficients: NDArray, rule: Any) -> tuple[NDArray, NDArray]:
        """The effects' mean by level and group, and their covariance within each level."""
        standard, log_terms = self._nodes(coefficients, rule)
        clusters = rule.effects.cells[0][: len(self.design.groups[0].levels)]
        effects = standard[:, clusters] @ self.design.root(self.spreads.full(coefficients)).T
        shares = softmax(log_terms[:, clusters], axis=0)[..., None]
        offsets = effects - (mean := (shares * effects).sum(axis=0))
        return mean, np.einsum("nca,ncb->cab", shares * offsets, offsets)

    def _weights(self, effects: Effects) -> NDArray:
        """By cluster."""
        weights = np.zeros(effects.n_clusters)
        weights[effects.cluster] = self._outer
        return weights

    def _placed(self, given: NDArray, rule: Rule) -> Nodes:
        peak = rule.effects.peak(given, rule.quadrature, rule.peak)
        return rule.effects.around(peak, *over_space(rule.effects.n_axes, rule.size))

    def _nodes(self, coefficients: NDArray, rule: Rule) -> Nodes:
        standard, logs = self._placed(given := self.spreads.full(coefficients), rule)
        return Nodes(
            standard, logs + [rule.effects.loglik(given, z, rule.quadrature) for z in standard]
        )

    def _integrate(self, coefficients: NDArray, rule: Rule) -> tuple[NDArray, NDArray, NDArray]:
        """The log-likelihood by cluster, and its gradients by the slots and by the spreads."""
        effects, given = rule.effects, self.spreads.full(coefficients)
        evaluator: Evaluator = effects.evaluator
        design, size = evaluator.design, effects.n_clusters
        cluster, weights = effects.cluster[evaluator.subject], evaluator.weights[evaluator.subject]
        total, slopes, top = np.zeros(size), np.zeros((len(cluster), len(design.predictors))), None
        by_root = np.zeros((size, effects.n_axes, effects.n_axes))
        with np.errstate(all="ignore"):
            for standard, logs in zip(*self._placed(given, rule), strict=True):
                parameters = design.parameters(effects.coefficients(given, standard))
                loglik, own = evaluator.terms(parameters, rule.quadrature)
                logs = logs + np.bincount(effects.cluster, evaluator.weigh(loglik), size)
                top = logs if top is None else top  # the first node is the mode
                terms = np.exp(np.minimum(logs - top, 300.0))
                own[~(terms[cluster] > 0)] = 0.0
                own *= terms[cluster, None]
                total, slopes = total + terms, slopes + own
                for axis, (group, values) in enumerate(
                    zip(design.groups, design.group_values, strict=True)
                ):
                    by_period = weights * values * own[:, group.slots].sum(axis=1)
                    by_root[:, axis] += np.bincount(cluster, by_period, size)[:, None] * standard
            by_spreads = self.spreads.pull_back(coefficients, by_root / total[:, None, None])
            return top + np.log(total), slopes / total[cluster, None], by_spreads
