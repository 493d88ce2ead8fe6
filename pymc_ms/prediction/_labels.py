"""Matching profiles to contrasts and to non-parametric strata, by label or covariate values."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show, warn
from pymc_ms.data._labels import find
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.prediction._estimand import Estimand
from pymc_ms.prediction.covariates._population import varying_columns


def places_by_value(profiles: pd.DataFrame | None, wanted: list[Hashable]) -> list[int]:
    """Where some values of the one column that varies are; nothing if labels are meant.

    Unlabelled profiles are numbered from 0, and True equals 1. So a value can pass for the label
    of another profile.
    """
    if profiles is None or len(varying := varying_columns(profiles)) != 1:
        return []
    values, labels = profiles[varying[0]].tolist(), profiles.index.tolist()
    if any(values.count(value) != 1 for value in wanted):
        return []
    places = [values.index(value) for value in wanted]
    is_numbered = profiles.index.dtype.kind in "iu"
    are_truths = all(isinstance(value, bool | np.bool_) for value in wanted)
    if (are_truths and is_numbered) or any(value not in labels for value in wanted):
        return places
    if is_numbered and places != (labelled := [labels.index(value) for value in wanted]):
        warn(
            f"{listing(wanted)} is taken as labelling the profiles, so it picks those in which "
            f"{show(varying[0])} is {listing(values[place] for place in labelled)}. To go by "
            "those values, give profiles= as a DataFrame that has them as its index.",
            FitWarning,
        )
    return []


def strata_of_profiles(
    estimand: Estimand, column: Hashable, strata: Sequence[Hashable]
) -> list[int]:
    """For each profile, the stratum that has its value of the column, or else its label."""
    labels, profiles = list(estimand.coords["profile"]), estimand.covariates
    if column is None:
        return [0] * len(labels)
    name = None if profiles is None else find(column, profiles.columns)
    if profiles is not None and name is not None:
        labels = profiles.iloc[:, name].tolist()
    elif profiles is None or profiles.index.dtype.kind in "iu":
        raise ModelError(
            f"npmle= has a curve for each value of {show(column)}, and the prediction does not say "
            "which goes with it. Give profiles= that column, or leave strata= out."
        )
    places = [find(label, strata) for label in labels]
    if absent := [label for label, place in zip(labels, places, strict=True) if place is None]:
        raise ModelError(
            f"npmle= has no stratum in which {show(column)} is {listing(absent)}. Its strata are "
            f"{listing(strata)}: predict for those."
        )
    return [place for place in places if place is not None]
