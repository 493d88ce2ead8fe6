"""Laplace's draws, corrected to the exact posterior by Pareto-smoothed importance sampling.

Where a trial shows that Laplace's approximation is far off, it is first moved towards the
posterior, as a mixture of normal distributions that is fitted to the weighted draws.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms._progress import progress
from pymc_ms.backend._compat import make_idata
from pymc_ms.errors import FitWarning
from pymc_ms.inference import _warnings as fit_warnings
from pymc_ms.inference._correction import MOST_K, Correction
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._proposal import Proposal, fit_proposal
from pymc_ms.inference._result import Result
from pymc_ms.inference._weights import effective_size, normalised, resample
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._whitened import Whitened
from pymc_ms.likelihood._objective import Objective

_CHAINS, _DRAWS = 4, 4000
#: Beyond this many subjects the posterior is nearly normal, and each draw is dear.
_MANY_SUBJECTS, _DRAWS_OF_MANY = 100_000, 1000
_MOST_TRIALS, _GOOD_ENOUGH, _CHUNK, _RULE_DRAWS = 4, 0.6, 25, 12
#: The draws suffice if they are worth this many independent ones, or half of their number.
_LEAST_WORTH = 400


class _Weigher:
    """Proposes draws, and weighs them against the posterior."""

    def __init__(self, objective: Objective, space: Whitened, rng: Any, shown: object) -> None:
        self._objective, self._space, self._rng, self._shown = objective, space, rng, shown

    def __call__(self, proposal: Proposal, size: int, rule: Any) -> tuple[NDArray, ...]:
        """Points, their coefficients, and their log weights."""
        points = self._rng.permutation(proposal.draw(size, self._rng))
        nothing, totals = np.zeros(self._space.size), []
        with np.errstate(all="ignore"):
            draws = np.array([self._space.coefficients(point) for point in points])
            log_prior = np.array([self._space.add_prior(point, nothing)[0] for point in points])
        with progress("Weighing draws", size, self._shown) as advance:
            for first in range(0, size, _CHUNK):
                totals += list(self._objective.totals(draws[first : first + _CHUNK], rule))
                advance(min(_CHUNK, size - first))
        return points, draws, np.array(totals) + log_prior - proposal.log_density(points)


def _with_tails(proposal: Proposal) -> Proposal:
    """A little wider, with a much wider part, so that the posterior has the lighter tails."""
    size = proposal.means.shape[1]
    near, far = (proposal._replace(roots=(1 + w / size**0.5) * proposal.roots) for w in (0.1, 2.0))
    return near.mixed(far, 0.08)


def _adapted(points: NDArray, log_weights: NDArray, rng: np.random.Generator) -> Proposal:
    """Fitted to flattened weights. With few draws for many coefficients, mostly the mean moves."""
    flattened = (normalised(power * log_weights) for power in 0.8 ** np.arange(100))
    weights = next(own for own in flattened if effective_size(own) > len(points) / 5)
    fitted, size = fit_proposal(points, weights, rng), points.shape[1]
    trust = 1 / (1 + size**2 / effective_size(weights))
    squares = fitted.roots @ fitted.roots.transpose(0, 2, 1)
    return fitted._replace(roots=np.linalg.cholesky(trust * squares + (1 - trust) * np.eye(size)))


def importance_corrected(
    objective: Objective,
    coordinates: Coordinates,
    result: Result,
    asked: bool | int,
    seed: int | None,
    shown: object,
) -> Result:
    """A posterior mode's result, with the posterior's own draws and means in place of Laplace's."""
    study, rng = objective.study, np.random.default_rng([seed or 0, 1])
    size = _DRAWS_OF_MANY if study.size[0] > _MANY_SUBJECTS else _DRAWS
    size = -(-(size if asked is True else int(asked)) // _CHAINS) * _CHAINS
    held = result.estimates[study.design.n_searched :]
    smoothings = dict(zip(study.design.names[study.design.n_searched :], held, strict=True))
    coordinates = coordinates.smoothed(smoothings).with_kinks(0.0)
    (_, optimum), *others = result.optima
    space = Whitened(study.design, coordinates, optimum)
    weigh, proposal = _Weigher(objective, space, rng, shown), Proposal.standard(space.size)
    for chance, other in others:
        own = Whitened(study.design, coordinates, other).within(space)
        proposal = proposal.mixed(
            Proposal(np.ones(1), own[0][None], own[1][None]), max(chance, 0.05)
        )

    rule = objective.choose_rule(coordinates.coefficients(optimum.point), looser=30).quadrature
    for trial in range(_MOST_TRIALS):
        points, draws, logs = weigh(
            _with_tails(proposal), max(size // (4 if trial else 8), 50), rule
        )
        if Correction.of(logs).efficiency > _GOOD_ENOUGH:
            break
        proposal = _adapted(points, logs, rng)
    typical = draws[rng.permutation(resample(normalised(logs), 2 * _RULE_DRAWS, rng))]
    rule = objective.choose_rule(typical[:_RULE_DRAWS], looser=0.4).quadrature
    error = float(np.mean([objective.error_at(draw, rule) for draw in typical[_RULE_DRAWS:]]))
    if error > study.tol:
        rule, error = objective.choose_rule(typical, looser=0.2)
    _, draws, logs = weigh(_with_tails(proposal), size, rule)
    correction = Correction.of(logs)
    draws = draws[resample(correction.weights, size, rng)]
    draws = np.hstack([draws, np.tile(held, (size, 1))])

    worth, failures = correction.efficiency * size, []
    if correction.pareto_k > MOST_K or worth < min(_LEAST_WORTH, size / 2):
        failures.append(
            f"Importance sampling did not suffice: Pareto k is {correction.pareto_k:.2f}, and the "
            f"{size:,} draws are worth {worth:,.0f} independent ones. The posterior is too far "
            "from normal, so use sample()."
        )
    messages = failures + fit_warnings.about_quadrature(study, error)
    for message in messages:
        warn(message, FitWarning)
    posterior = to_dataset(study.design, draws.reshape(_CHAINS, size // _CHAINS, -1))
    mean = draws.mean(axis=0)
    return result._replace(
        estimates=mean,
        make_idata=partial(make_idata, {"posterior": posterior}),
        by_quantiles=np.ones(len(mean), bool),
        covariance=None,
        loglik=float(objective.totals(mean[None], objective.choose_rule(mean).quadrature)[0]),
        converged=result.converged and not failures,
        quadrature_error=error,
        warnings=[*result.warnings, *messages],
        pareto_k=correction.pareto_k,
        optima=(),
    )
