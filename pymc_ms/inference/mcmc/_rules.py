"""The rules of integration of a sampler: coarse ones to move on, and the check of the exact one.

Only the variation of a coarse rule's error across the posterior matters, since the draws are
weighted afterwards. The part of that which is linear in the coefficients is taken out for nothing.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms.inference.mcmc._pilot import RULE_FRACTION, Pilot
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._evaluator import UnreachableError
from pymc_ms.likelihood._objective import LocalObjective

CHECK_DRAWS = 24
#: The errors a subject of ever finer rules, which are chosen at this many of the pilot's draws.
_ERRORS, _CHOSEN_AT = (2e-2, 6e-3, 2e-3, 6e-4, 2e-4, 6e-5, 2e-5, 6e-6), 4
#: The first rule has an error with at most this sd. Its draws are then worth about 85% of others.
_MOST_SD = 0.4
#: A coarse rule must save this factor, of an exact gradient that takes this many microseconds.
_SAVING, _COSTLY = 1.8, 1000.0


class Moving(NamedTuple):
    """The log-likelihood that the chains move on: that of a rule, plus slope·coefficients."""

    rule: Packed
    slope: NDArray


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


def coarse_rules(objective: LocalObjective, pilot: Pilot, has_slope: bool) -> Iterator[Moving]:
    """Ever finer ones, for as long as they save enough. A cheap likelihood has none."""
    if pilot.optimum is None or objective.is_exact:
        return
    work, study = objective.likelihood.work, objective.study
    # Across a posterior, cycles need about twice the work that they do at its mode.
    exact = work(pilot.optimum.rule) * (2 if objective.has_cycles else 1)
    loosers = [error * study.size[1] / study.tol for error in _ERRORS] if exact > _COSTLY else []
    coarser, most = None, _MOST_SD
    for looser in (looser for looser in loosers if looser > 3):
        try:
            rule = objective.choose_rule(pilot.draws[:_CHOSEN_AT], looser=looser).quadrature
        except UnreachableError:
            return
        if coarser is None and work(rule) * _SAVING > exact:
            return
        values, gradients = map(
            np.array,
            zip(*(objective.value_and_gradient(d, rule) for d in pilot.draws), strict=True),
        )
        if coarser is not None and np.isfinite(values + coarser[1]).all():
            errors, slopes = values - coarser[1], gradients - coarser[2]
            options = [0 * slopes[0], np.median(slopes, axis=0)][: 1 + has_slope]
            slope = min(options, key=lambda own: np.std(errors - pilot.draws @ own))
            if (sd := np.std(errors - pilot.draws @ slope)) <= most:
                yield Moving(coarser[0], slope)
                most = sd / 3
        if work(rule) * _SAVING > exact:
            return
        coarser = rule, values, gradients
