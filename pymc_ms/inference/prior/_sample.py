"""A `Result` of draws from the prior."""

from functools import partial
from typing import Any

import numpy as np

from pymc_ms._messages import warn
from pymc_ms.backend._compat import make_idata
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._result import PRIOR, Result
from pymc_ms.inference._weights import resample
from pymc_ms.inference.prior._independent import default_intercepts, independent_draws
from pymc_ms.inference.prior._weighted import WeightedDraws
from pymc_ms.priors._priors import Priors


def sample_prior(study: Study, priors: Priors, size: int, seed: Any) -> Result:
    """Independent draws; or, with a prior on a quantity, resampled ones that are worth as many."""
    rng, messages = np.random.default_rng(seed), []
    if priors.quantities:
        sample = WeightedDraws(study, priors, rng)
        if (worth := sample.grow(max(2 * size, 500))) < size / 2:
            messages.append(
                f"The {size:,} draws from the prior are worth only {worth:,.0f} independent ones. "
                "The priors on quantities are very narrow, or at odds with the others: widen them."
            )
            warn(messages[0], FitWarning)
        draws = sample.draws[rng.permutation(resample(sample.weights(), size, rng))]
    else:
        standard = rng.standard_normal((size, len(default_intercepts(study, priors))))
        draws = independent_draws(study, priors, standard, rng)
    return Result(
        method=PRIOR,
        estimates=draws.mean(axis=0),
        make_idata=partial(make_idata, {"prior": to_dataset(study.design, draws[None])}),
        by_quantiles=np.ones(draws.shape[-1], bool),
        converged=not messages,
        warnings=messages,
    )
