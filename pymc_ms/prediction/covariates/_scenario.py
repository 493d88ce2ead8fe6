"""The options that set covariates: ``standardize=`` at the start, and ``changes=`` later on."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show, suggestion
from pymc_ms.data._columns import column_like
from pymc_ms.design._options import as_mapping
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import IMPUTE, READING, VISIT
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.errors import ModelError
from pymc_ms.prediction._estimand import read_number
from pymc_ms.prediction.covariates._growth import Change, grows_in_a_mixture


class Scenario(NamedTuple):
    """By default it sets nothing."""

    #: For each average over the fitted subjects, the values that all of them are given.
    settings: Sequence[Mapping[Hashable, Any]] = ({},)
    #: In order of time.
    changes: Sequence[Change] = ()
    #: Whether each draw weighs the subjects anew.
    bootstrap: bool = False

    @property
    def columns(self) -> list[Hashable]:
        """Those that are standardised."""
        return list(self.settings[0])


def columns_read(study: Study, columns: pd.Index) -> list[Hashable]:
    """Those of some columns that the hazards or the first state depend on."""
    formulas = [f for f, use in study.specification.formulas if use not in (READING, VISIT, IMPUTE)]
    named = {name for formula in formulas for name in columns_named(formula, columns).values()}
    return [name for name in columns if name in named]


def read_scenario(
    study: Study, profiles: pd.DataFrame | None, standardize: Any, changes: Any, bootstrap: Any
) -> Scenario:
    """From the user's options, which are checked."""
    if not isinstance(bootstrap, bool | np.bool_):
        raise ModelError(f"bootstrap= is True or False here, not {bootstrap!r}.")
    if profiles is not None and (standardize is not None or bootstrap):
        raise ModelError(
            "standardize= and bootstrap= are for the average over the fitted subjects, so leave "
            "profiles= out."
        )
    later = []
    for time, values in as_mapping(changes, "changes=", "{2: {'arm': 'control'}}").items():
        for name, value in _columns(
            study, values, f"changes[{time!r}]", "{'arm': 'control'}"
        ).items():
            if np.ndim(value) or pd.isna(value):
                raise ModelError(f"changes= takes one value of {show(name)}; got {value!r}.")
            own = name if profiles is None else column_like(profiles, name) or name
            later.append(Change(read_number(time, "changes"), own, value))
    if later and grows_in_a_mixture(study.design):
        raise ModelError(
            "changes= cannot be used with both branching= and Model(advance=True), where a stay's "
            "covariates are settled at its entry. Use competing risks in place of branching=."
        )
    columns = _columns(study, standardize, "standardize=", "{'arm': ['control', 'new']}")
    levels = [
        list(values) if pd.api.types.is_list_like(values) else [values]
        for values in columns.values()
    ]
    for name, own in zip(columns, levels, strict=True):
        if not own or len(set(own)) < len(own) or pd.isna(own).any():
            raise ModelError(
                f"standardize= takes distinct values of {show(name)}, none missing; got {own!r}."
            )
    settings = [dict(zip(columns, values, strict=True)) for values in product(*levels)]
    return Scenario(settings, sorted(later, key=lambda change: change.time), bool(bootstrap))


def _columns(study: Study, given: Any, option: str, example: str) -> Mapping[Any, Any]:
    read = columns_read(study, study.design.covariates.rows.columns)
    for name in (given := as_mapping(given, option, example)):
        if name not in read:
            raise ModelError(
                f"{show(name)} in {option} is not a covariate of the hazards."
                f"{suggestion(name, read)} Those are {listing(read, 20) or 'none'}."
            )
    return given
