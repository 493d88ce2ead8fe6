"""Preparing priors on quantities: how each is computed, its tilt, and the checks of both."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import show, silenced, warn
from pymc_ms.design._study import Study
from pymc_ms.design.latent._by_model import by_model
from pymc_ms.errors import DataWarning, FitWarning
from pymc_ms.inference._weights import resample
from pymc_ms.inference.prior._independent import default_intercepts, independent_draws
from pymc_ms.inference.prior._marginals import Marginals, stated_draws
from pymc_ms.inference.prior._weighted import WeightedDraws, linked_at
from pymc_ms.prediction._stated_curves import DRAWS_NEEDED, CurveMaker, estimand_of
from pymc_ms.priors._derived import Quantity
from pymc_ms.priors._links import link
from pymc_ms.priors._priors import Priors

#: The effective draws that show where the prior lies, and those that the tilts are fitted to.
_ROUGH, _FINE = 150, 3000
#: A curve is compared with the prediction at this many draws, and may be off by this many sds.
_COMPARED, _OFF = 40, 0.25
#: In a larger study, the average is over a random sample of this many subjects.
_MOST_SUBJECTS = 4000


def with_quantities(study: Study, priors: Priors) -> Priors:
    """The priors, with each quantity ready to use. What could not be reached gives a warning."""
    if not priors.quantities:
        return priors
    rng, stated = np.random.default_rng(0), [stated_draws(q) for q in priors.quantities]
    if (size := len(study.weights)) > _MOST_SUBJECTS:
        study = study.part(np.sort(rng.choice(size, _MOST_SUBJECTS, replace=False)))
    study = by_model(study)
    limits = (np.quantile(own, [0.1587, 0.5, 0.8413]) for own in stated)
    quantities = [
        quantity._replace(centre=float(middle), spread=float(high - low) / 2)
        for quantity, (low, middle, high) in zip(priors.quantities, limits, strict=True)
    ]
    marginals, proposal, worth = Marginals(quantities, stated), None, np.inf
    standard = rng.normal(0, 0.5, (DRAWS_NEEDED, len(default_intercepts(study, priors))))
    draws = independent_draws(study, priors, standard, rng)
    with silenced(FitWarning, DataWarning):  # they advise options that only a prediction has
        makers = [CurveMaker(study, quantity) for quantity in quantities]
        for wanted in (_ROUGH, _FINE):
            quantities = [
                quantity._replace(curve=maker.make(draws, wanted == _ROUGH))
                for quantity, maker in zip(quantities, makers, strict=True)
            ]
            sample = WeightedDraws(study, priors._replace(quantities=quantities), rng, proposal)
            worth = sample.grow(wanted if worth >= _ROUGH else _ROUGH, marginals.match)
            marginals.give_up(sample)
            quantities, proposal = sample.quantities, sample.proposal()
            draws = sample.draws[rng.permutation(resample(sample.weights(), DRAWS_NEEDED, rng))]
        draws = draws[:_COMPARED]
        predicted = np.column_stack([_predicted(study, quantity, draws) for quantity in quantities])
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(np.abs(predicted - linked_at(quantities, draws)), posinf=100)
    errors = np.quantile(errors, 0.9, axis=0) / [quantity.spread for quantity in quantities]
    messages = marginals.report(sample, predicted if errors.max() > _OFF else None) or [
        f"The prior of {show(quantity.key)} is put on a value that can differ from the prediction "
        f"by {error:.2g} of that prior's sd. Fast cycles and extreme shapes are the usual causes: "
        "rule them out with priors on the coefficients."
        for quantity, error in zip(quantities, errors, strict=True)
        if error > _OFF
    ]
    if not messages and worth < _ROUGH:
        messages.append(
            f"The priors on quantities could be checked with only {worth:.0f} effective draws, so "
            "their marginals may not be the stated ones. Widen them, or remove one."
        )
    for message in messages:
        warn(message, FitWarning)
    return priors._replace(quantities=quantities, warnings=tuple(messages))


def _predicted(study: Study, quantity: Quantity, draws: NDArray) -> NDArray:
    """By draw, on the link scale."""
    points = [(draw, None) for draw in draws]
    predict = estimand_of(study, quantity).prepare(points[:5], 1e-4)
    with np.errstate(all="ignore"):
        return link(quantity, np.array([predict(point) for point in points]))
