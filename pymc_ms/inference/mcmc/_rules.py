"""Checking a rule of integration across the draws of a posterior."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms.inference.mcmc._pilot import RULE_FRACTION
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._objective import LocalObjective

CHECK_DRAWS = 24


def check_rule(
    objective: LocalObjective, rule: Packed, points: list[NDArray], shown: object
) -> tuple[float, Packed]:
    """A rule's mean error across some parameters; and that rule, or if need be a better one."""
    errors = []
    with (
        progress("Checking the integrals", len(points), shown) as advance,
        ThreadPoolExecutor(1 if objective.is_exact else cores()) as pool,
    ):
        for own in pool.map(partial(objective.measure_error, rule=rule), points):
            errors.append(own)
            advance(1)
    error = float(np.mean(errors))
    if error <= objective.study.tol:
        return error, rule
    choice = objective.choose_rule_across(points, RULE_FRACTION / 3)
    return error, choice.quadrature if choice.error < error / 2 else rule
