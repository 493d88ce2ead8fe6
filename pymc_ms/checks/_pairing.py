"""Whether two models describe the same outcomes, and which subject of one is which of the other."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import silenced
from pymc_ms.data._histories import read_histories
from pymc_ms.design._study import Study
from pymc_ms.errors import DataWarning

#: Subjects whose values differ by less than this may be exchanged.
_ALIKE = 1e-9


def _hashed(rows: pd.DataFrame, subject: NDArray, size: int) -> NDArray:
    """One number for each subject's rows."""
    totals = np.zeros(size, np.uint64)
    np.add.at(totals, subject, pd.util.hash_pandas_object(rows, index=False).to_numpy())
    return totals


def _histories(study: Study) -> NDArray:
    """A hash of each subject's outcomes: the times and states that the likelihood describes."""
    histories, names = study.histories, study.graph.labels
    if study.specification.signs:  # what a row allows must not depend on the model
        with silenced(DataWarning):
            plain = study.specification.hidden._replace(emissions=None)
            own = read_histories(study.panel, study.graph, plain)
        histories = own if len(own.times) == len(histories.times) else histories
    kinds = [
        (sorted(str(names[s]) for s in seen.reading or seen.states), bool(seen.jump_from))
        for seen in histories.observations
    ]
    sizes = np.array([len(states) for states, _ in kinds])[histories.codes]
    text = np.where(sizes > 1, "set", np.array(list(map(repr, kinds)))[histories.codes])
    weights = study.weights[histories.subject_of]
    rows = pd.DataFrame({"time": histories.times, "kind": text, "weight": weights})
    outcomes = np.roll(histories.starts_gap & ~histories.before_entry, 1)
    # A row with no state is an outcome only at the end, where it can show survival.
    outcomes &= ~(
        study.panel.blank[histories.rows] & (histories.starts_gap | (sizes == len(names)))
    )
    hashes = _hashed(rows[outcomes], histories.subject_of[outcomes], len(study.weights))
    if (seen := study.design.covariates.seen) is not None:
        signs = study.specification.signs
        order = np.argsort([str(column) for column in signs.columns])
        table = pd.DataFrame(np.c_[seen.values[:, order], seen.is_prompted, histories.times])
        is_sign = ~np.isnan(seen.values).all(axis=1) | seen.is_prompted
        hashes += _hashed(table[is_sign], histories.subject_of[is_sign], len(study.weights))
    return hashes


def outcomes_of(study: Study) -> tuple[object, ...]:
    """What a likelihood is a density of, whatever the order and the labels of the subjects."""
    study.require_data()
    imputed = study.design.covariates.baseline[sorted(study.specification.impute, key=str)]
    known = [
        np.sort(pd.util.hash_pandas_object(own.dropna(), index=False)).tobytes()
        for _, own in imputed.items()
    ]
    return np.sort(_histories(study)).tobytes(), bool(study.design.process.initial), known


def _keys(studies: tuple[Study, Study]) -> Iterator[list[NDArray]]:
    """Ways to know a subject again: by its outcomes, with its label or with its other columns."""
    panels = [study.panel for study in studies]
    histories = [_histories(study) for study in studies]
    yield [
        own + pd.util.hash_array(np.array([str(label) for label in panel.subjects], object))
        for panel, own in zip(panels, histories, strict=True)
    ]
    keys = histories
    frames = [
        panel.rows.reset_index(drop=True).drop(columns=panel.subject_column) for panel in panels
    ]
    owners = [np.repeat(np.arange(len(p.subjects)), np.diff(p.bounds)) for p in panels]
    for column in frames[0].columns.intersection(frames[1].columns):
        finer = [
            pd.util.hash_array(key + _hashed(frame[[column]].astype(str), subject, len(key)))
            for key, frame, subject in zip(keys, frames, owners, strict=True)
        ]
        if np.array_equal(*np.sort(finer)):  # otherwise the column was changed between the fits
            keys = finer
    yield keys


def pair_subjects(
    studies: tuple[Study, Study], values: tuple[NDArray, NDArray]
) -> list[NDArray] | None:
    """Two models' values by subject, in one order; or None if the subjects cannot be told apart."""
    for keys in _keys(studies):
        if not np.array_equal(*np.sort(keys)):
            continue
        ordered = [own[np.argsort(key)] for own, key in zip(values, keys, strict=True)]
        starts = np.unique(np.sort(keys[0]), return_index=True)[1]
        spreads = [np.maximum.reduceat(v, starts) - np.minimum.reduceat(v, starts) for v in ordered]
        if (np.minimum(*spreads) < _ALIKE).all():
            return ordered
    return None
