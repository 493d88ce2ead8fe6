"""Priors on a median sojourn or on a probability, as a potential of the PyMC model.

The prior of the coefficients is multiplied by each quantity's stated density, and by a tilt that
makes that density its marginal.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_ms.backend._op import SymbolicLikelihood, as_data
from pymc_ms.backend._symbolic import symbolic_design
from pymc_ms.priors._derived import Curve, Quantity
from pymc_ms.priors._links import from_curve, log_stated, log_tilt


def _probabilities(name: str, curve: Curve, searched: Any, coefficients: Any) -> Any:
    """`Curve.at`, as a tensor."""
    total = pt.zeros(len(curve.lengths))
    for index, (histories, rule, design) in enumerate(curve.forecasts):
        assert rule is not None
        own, likelihood = f"{name}_{index}", histories.likelihood
        n_periods = np.diff(likelihood.first_period, append=len(histories.rows))
        symbolic = SymbolicLikelihood(own, likelihood, likelihood.everyone.repeat(n_periods), rule)
        parameters = symbolic_design(own, design, searched, coefficients)
        loglik = symbolic(parameters[as_data(f"{own}_rows", histories.rows)])
        weights = as_data(f"{own}_weights", curve.weights[index][:, histories.possible])
        total += (weights * pt.exp(loglik)).sum(axis=1)
    return total


def add_quantities(
    name: str, quantities: Sequence[Quantity], searched: Any, coefficients: Any
) -> None:
    """Add the priors to the current model. With no ``coefficients``, random effects are 0."""
    terms = []
    for index, quantity in enumerate(quantities):
        assert quantity.curve is not None
        probabilities = _probabilities(f"{name}_{index}", quantity.curve, searched, coefficients)
        linked = from_curve(quantity, probabilities, pt)
        terms.append(log_stated(quantity, linked) + log_tilt(quantity, linked, pt))
    pm.Potential(name, sum(terms))
