"""Fitting by maximum likelihood or at the posterior's mode."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import warn
from pymc_ms.errors import FitWarning
from pymc_ms.inference import _doubts as doubts
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._fit import Fit, Mode, Result
from pymc_ms.inference._laplace import Laplace
from pymc_ms.inference._modes import Found
from pymc_ms.model._compat import make_idata
from pymc_ms.model._coordinates import Coordinates, PriorCoordinates
from pymc_ms.model._problem import Problem

_CHAINS, _DRAWS = 4, 1000


def list_modes(problem: Problem, coordinates: Coordinates, found: list[Found]) -> list[Mode]:
    """The optima in the user's terms."""
    index = pd.Index(problem.design.names, name="coefficient")
    return [
        Mode(
            f.optimum.loglik, pd.Series(coordinates.coefficients(f.optimum.point), index), f.starts
        )
        for f in found
    ]


def _laplace_idata(problem: Problem, laplace: Laplace, rng: np.random.Generator) -> Any:
    draws = laplace.draw(_CHAINS * _DRAWS, rng).reshape(_CHAINS, _DRAWS, -1)
    return make_idata({"posterior": to_dataset(problem.design, draws)})


def fit_at_best(
    problem: Problem, coordinates: Coordinates, found: list[Found], rng: np.random.Generator
) -> Fit:
    """The Laplace approximation at the best optimum, with a warning for each doubt about it."""
    best, has_priors = found[0].optimum, isinstance(coordinates, PriorCoordinates)
    laplace = Laplace(best, coordinates)
    messages = []
    if not best.converged:
        messages.append(
            "The search did not converge, so the estimates and intervals are unreliable. Try "
            "other init= values, a simpler model, or priors that rule out extreme values."
        )
    messages += doubts.about_quadrature(problem, best.quadrature_error)
    messages += doubts.about_identification(problem, laplace.sd, has_priors)
    for message in messages:
        warn(message, FitWarning)
    result = Result(
        method="Posterior mode" if has_priors else "Maximum likelihood",
        estimates=coordinates.coefficients(best.point),
        covariance=laplace.covariance(),
        loglik=best.loglik,
        converged=best.converged,
        modes=list_modes(problem, coordinates, found),
        quadrature_error=best.quadrature_error,
        make_idata=partial(_laplace_idata, problem, laplace, rng.spawn(1)[0]),
        by_quantiles=coordinates.bounded,
        doubts=messages,
    )
    return Fit(problem, result)
