"""Rows of covariates and times at which an earlier model and a new one are compared."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import silenced, warn
from pymc_ms.data._columns import column_like
from pymc_ms.data._dates import unit_of
from pymc_ms.design._covariates import GAP, Covariates
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import READING, START, VISIT
from pymc_ms.errors import DataError, DataWarning, FitWarning, ModelError

_SIZE = 2000


class Probes(NamedTuple):
    """One model's design on the shared rows, and the times that go with each, in its own unit."""

    design: Design
    entries: NDArray
    durations: NDArray
    #: The number of the new model's units of time in one of this model's.
    unit: float


def time_ratio(earlier: Study, study: Study) -> float:
    """The number of the new study's units of time in one of the earlier's."""
    units = earlier.panel.time_unit, study.panel.time_unit
    old, new = (unit or "years" for unit in units)
    ratio = unit_of(old) / unit_of(new)
    if ratio == 1 or None not in units:
        return ratio
    spans = study.exposure.span / earlier.exposure.span
    is_same = abs(math.log(spans)) < abs(math.log(spans / ratio))
    named = units[0] or units[1]
    warn(
        f"One of the panel and the earlier fit in priors= counts time in {named}, and the other "
        f"has plain numbers. By the lengths of follow-up those are taken as "
        f"{named if is_same else 'years'}. To say what they are, give their Panel time_unit=.",
        FitWarning,
    )
    return 1.0 if is_same else ratio


def _sample(study: Study, rng: np.random.Generator) -> pd.DataFrame:
    """Rows of the panel, spread over the periods by their weights. Each level is among them."""
    covariates = study.design.covariates
    rows = study.panel.rows.iloc[study.histories.rows]
    is_whole = covariates.rows.notna().all(axis=1).to_numpy()
    weights = (covariates.weights / np.bincount(covariates.periods))[covariates.periods] * is_whole
    if not weights.any():
        raise ModelError("An earlier fit in priors= needs some rows with every covariate known.")
    order = rng.permutation(len(rows))
    quantiles = (np.arange(_SIZE) + 0.5) / _SIZE * weights.sum()
    chosen = [order[np.searchsorted(np.cumsum(weights[order]), quantiles)]]
    for _, values in covariates.rows.items():
        if values.nunique() <= _SIZE / 10:
            counted = np.flatnonzero(weights)
            chosen.append(counted[~values.iloc[counted].duplicated().to_numpy()])
    return rows.iloc[np.concatenate(chosen)].reset_index(drop=True)


def _on(design: Design, frame: pd.DataFrame) -> Design:
    with silenced(DataWarning):
        return design.on(Covariates.of_profiles(frame, (GAP, READING, START, VISIT)))


def make_probes(earlier: Study, study: Study, ratio: float) -> tuple[Probes, Probes]:
    """For the earlier model and the new one: the new study's subjects that both can describe.

    A covariate that the new panel lacks takes the earlier subjects' values. One that only the new
    model reads, and that had one value in the earlier panel, takes that value: so historical
    controls speak of the control arm.
    """
    rng, read = np.random.default_rng(0), earlier.design.covariates
    new, donors = _sample(study, rng), _sample(earlier, rng)
    donors = donors.iloc[np.resize(rng.permutation(len(donors)), len(new))].reset_index(drop=True)
    old, known = pd.DataFrame(index=new.index), np.ones(len(new), bool)
    groups = {group.column for group in earlier.design.groups}
    for name in read.rows:
        own = column_like(new, name)
        if name == earlier.panel.time_column:
            old[name] = new[study.panel.time_column] / ratio
        elif own is None or name in groups or new[own].hasnans:
            old[name] = donors[name]
        else:
            old[name] = new[own]
            if read.is_categorical(name):
                known &= new[own].isin(read.values_read(name)).to_numpy()
    for name in study.design.covariates.rows if earlier.has_data else ():
        own = column_like(earlier.panel.rows, name)
        if own is not None and own not in read.rows and earlier.panel.rows[own].nunique() == 1:
            holding = new[name][new[name].isin(earlier.panel.rows[own].dropna())]
            if len(holding):
                new[name] = holding.iloc[np.zeros(len(new), int)].set_axis(new.index)
    try:
        design = _on(earlier.design, old[known])
    except (DataError, ModelError):  # a spline has no value beyond its knots
        for name, values in read.rows.select_dtypes("number").items():
            known &= old[name].between(values.min(), values.max()).to_numpy()
        design = _on(earlier.design, old[known])
    if not known.any():
        raise ModelError(
            "No subject has covariates that the earlier fit in priors= can describe. Spell the "
            "levels as they were there, or state the priors with ms.between."
        )
    entries, durations = rng.uniform(0, study.exposure.span, (2, known.sum()))
    entries += study.exposure.first_time
    return (
        Probes(design, entries / ratio, durations / ratio, ratio),
        Probes(_on(study.design, new[known]), entries, durations, 1.0),
    )
