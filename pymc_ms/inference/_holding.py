"""The bias that comes of holding an advancing covariate from row to row.

Over a gap the covariate is on average half that gap's growth above its held value. So the hazard is
biased by about exp(coefficient × growth in half a gap).
"""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._covariates import GAP, Covariates
from pymc_ms.design._growth import advanced
from pymc_ms.design._parameters import ParameterDesign
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import RATIO
from pymc_ms.errors import DataError, ModelError


def holding_bias(study: Study, coefficients: NDArray) -> dict[int, float]:
    """By edge with a held covariate, the relative bias of its hazard in the average gap."""
    design, histories, covariates = study.design, study.histories, study.design.covariates
    parts = [part for part in design.parts if part.advancing]
    if (
        not parts
        or covariates.grows
        or not (study.has_data or study.sample_of)
        or design.process.piecewise is not None
    ):
        return {}
    is_gap = histories.starts_gap & ~histories.before_entry
    n_gaps = np.bincount(covariates.periods, is_gap)
    lengths = np.bincount(covariates.periods, np.diff(histories.times, append=0.0) * is_gap)
    lags, weights = (
        lengths / np.maximum(n_gaps, 1) / 2,
        n_gaps * study.weights[covariates.subject],
    )
    parameters = design.parameters(coefficients)
    changes = {part.edge: np.zeros(len(lags)) for part in parts}
    for part in parts:
        values = [design.constraints[name] for name in part.names]
        values = [coefficients[design.position(v)] if isinstance(v, str) else v for v in values]
        change = _change_in_terms(study, part, lags) @ np.array(values, float)
        with np.errstate(over="ignore", invalid="ignore"):
            changes[part.edge] += change * _effect_on_hazard(study, part, parameters)
    means = {edge: np.average(np.abs(own), weights=weights) for edge, own in changes.items()}
    return {edge: float(np.expm1(min(mean, 10.0))) for edge, mean in means.items()}


def _change_in_terms(study: Study, part: ParameterDesign, lags: NDArray) -> NDArray:
    """By period and term, with any other time at a typical value."""
    covariates = study.design.covariates
    later = advanced(covariates, part.advancing, lags)
    try:
        matrices = part.matrices(later)
    except (DataError, ModelError):  # a spline, or levels, know only the values of the rows
        matrices = part.matrices(_at_known_values(later, covariates, part))
    factors = [1.0]
    if part.role == RATIO:
        times = sorted(study.design.hazards[part.edge].time_slots)
        factors += [study.scaling.moments(time)[0] for time in times]
    return np.tensordot(factors, np.subtract(matrices, part.matrices(covariates)), 1)


def _at_known_values(
    later: Covariates, covariates: Covariates, part: ParameterDesign
) -> Covariates:
    """Move each advanced value to the nearest one that the formula has read."""
    is_first = np.diff(covariates.periods, prepend=-1) > 0
    is_read = is_first & covariates.in_use[GAP][covariates.periods]
    for column in part.advancing:
        known = np.unique(covariates.rows[column][is_read].dropna().to_numpy())
        places = np.searchsorted((known[1:] + known[:-1]) / 2, later.rows[column].to_numpy())
        later.rows[column] = known[places]
    return later


def _effect_on_hazard(study: Study, part: ParameterDesign, parameters: NDArray) -> NDArray | float:
    """Roughly, the change in the log hazard for a unit of the parameter."""
    starting = study.scaling.starting_values
    block = next(block for block in study.design.blocks if block.name == part.name)
    if part.role != "scale":
        return 1 / starting.unit(block)
    if shape := starting.sibling(block, "shape"):
        return -np.exp(parameters[:, shape.slot])
    spread = starting.sibling(block, "spread")
    return -np.exp(-parameters[:, spread.slot]) if spread else -1.0
