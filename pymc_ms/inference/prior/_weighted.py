"""Weighted draws under priors on quantities, by adaptive multiple importance sampling.

Each batch proposes the intercepts from a mixture that is fitted to the draws so far. All draws
are weighted against the mixture of all proposals (Cornuet and others, 2012).
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms.backend._compat import evaluate
from pymc_ms.design._study import Study
from pymc_ms.inference._proposal import Proposal, fit_proposal
from pymc_ms.inference._weights import effective_size, normalised
from pymc_ms.inference.prior._independent import default_intercepts, independent_draws
from pymc_ms.priors._derived import Quantity
from pymc_ms.priors._links import from_curve, log_stated, log_tilt
from pymc_ms.priors._priors import Priors

#: A batch has this many draws, or half as many as there are already.
_BATCH = 1500
#: The draws that may be tried for each effective one that is wanted, and in any case.
_MOST_TRIES, _FEWEST_TRIES = 12, 15_000
#: A proposal is fitted to weights that are flattened until they are worth this many draws.
_ENOUGH = 150
#: Its sds are multiplied by this; and this part of it is the prior, which bounds every weight.
_WIDER, _DEFENSIVE = 1.22, 0.1


def linked_at(quantities: list[Quantity], draws: NDArray) -> NDArray:
    """By draw and quantity, on the link scales."""

    def of(some: NDArray) -> NDArray:
        columns = []
        for quantity in quantities:
            assert quantity.curve is not None
            with np.errstate(all="ignore"):
                probabilities = np.array([quantity.curve.at(draw) for draw in some])
                columns.append(from_curve(quantity, probabilities))
        return np.column_stack(columns)

    is_heavy = any(q.curve and q.curve.weights[0].shape[1] > 50 for q in quantities)
    parts = np.array_split(draws, min(cores() if is_heavy else 1, len(draws)))
    with ThreadPoolExecutor(len(parts)) as pool:
        return np.concatenate(list(pool.map(of, parts)))


class WeightedDraws:
    """A growing sample. The tilts of its `quantities` may be changed at any time."""

    def __init__(
        self,
        study: Study,
        priors: Priors,
        rng: np.random.Generator,
        proposal: Proposal | None = None,
    ) -> None:
        self._study, self._priors, self._rng = study, priors, rng
        self.quantities, size = priors.quantities, len(default_intercepts(study, priors))
        self._proposals: list[tuple[int, Proposal]] = []
        self._intercepts = np.empty((0, size))
        self.draws = np.empty((0, len(study.design.names)))
        self.linked = np.empty((0, len(self.quantities)))
        #: The logs of the stated densities, and of the prior's density over the proposals'.
        self._log_stated = self._log_ratio = np.empty(0)
        self._add(proposal or Proposal.standard(size))

    @property
    def untilted(self) -> NDArray:
        """The log weights without the tilts."""
        return self._log_ratio + self._log_stated

    def weights(self, power: float = 1.0) -> NDArray:
        """With the quantities' factors raised to a power."""
        tilts = sum(map(log_tilt, self.quantities, self.linked.T))
        return normalised(self._log_ratio + power * (self._log_stated + tilts))

    def proposal(self) -> Proposal:
        """For the next draws. It is widened, and is as the prior where it is not much narrower."""
        prior = Proposal.standard(self._intercepts.shape[1])
        if not self._intercepts.size:
            return prior
        flattened = (self.weights(power) for power in 0.7 ** np.arange(60))
        weights = next((w for w in flattened if effective_size(w) > _ENOUGH), self.weights())
        fitted = fit_proposal(self._intercepts, weights, self._rng)
        axes, sds, _ = np.linalg.svd(fitted.roots)
        sds = np.where(_WIDER * sds < 0.85, _WIDER * sds, np.maximum(sds, 1))
        return fitted._replace(roots=axes * sds[:, None]).mixed(prior, _DEFENSIVE)

    def grow(self, wanted: float, adjust: Callable[["WeightedDraws"], object] = bool) -> float:
        """Add draws until they are worth so many, or too many were tried. Gives their worth."""
        most, shown = max(_MOST_TRIES * wanted, _FEWEST_TRIES), 0
        with progress("Drawing from the prior", int(wanted), True) as advance:
            while True:
                adjust(self)
                worth = effective_size(self.weights()) * np.isfinite(self._log_stated).any()
                if worth >= wanted or len(self.draws) >= most:
                    return worth
                advance(int(worth) - shown)
                shown = int(worth)
                self._add(self.proposal())

    def _add(self, proposal: Proposal) -> None:
        size = max(_BATCH, min(len(self.draws) // 2, 6 * _BATCH))
        intercepts = proposal.draw(size, self._rng)
        draws = independent_draws(self._study, self._priors, intercepts, self._rng)
        linked = linked_at(self.quantities, draws)
        stated = evaluate(sum(map(log_stated, self.quantities, map(pt.as_tensor, linked.T))))
        self._proposals.append((size, proposal))
        self._intercepts = np.concatenate([self._intercepts, intercepts])
        self.draws = np.concatenate([self.draws, draws])
        self.linked = np.concatenate([self.linked, np.nan_to_num(linked)])
        self._log_stated = np.r_[self._log_stated, np.where(np.isnan(stated), -np.inf, stated)]
        ratios = [np.log(n) + own.log_ratio(self._intercepts) for n, own in self._proposals]
        self._log_ratio = -logsumexp(ratios, axis=0)
