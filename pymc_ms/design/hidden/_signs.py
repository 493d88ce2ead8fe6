"""`Signs`: the options ``outcomes=`` and ``visit_rates=``, and what a panel's rows hold of them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import column, numbers
from pymc_ms.data._observations import PROMPT, VALUE, Histories
from pymc_ms.data._rows import PanelData
from pymc_ms.data.hidden._emissions import is_origin
from pymc_ms.design._options import Options, as_mapping, state_of
from pymc_ms.design.coefficients._kinds import READING, VISIT
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.errors import DataError, DataWarning, ModelError
from pymc_ms.families._base import is_tensor
from pymc_ms.families._outcome import Outcome, OutcomeData, outcome_data
from pymc_ms.graph import StateGraph, States


class Marker(NamedTuple):
    """One column's distribution in one state."""

    column: Hashable
    state: int
    outcome: OutcomeData


class Seen(NamedTuple):
    """By position of some histories."""

    #: By column too; NaN where there is none.
    values: NDArray
    is_prompted: NDArray
    #: The length of the gap that follows, if prompted visits would be recorded in it; or 0.
    watched: NDArray
    #: The state, where the row leaves only one; or −1.
    certain: NDArray


class Signs(NamedTuple):
    """It is false for a model that has neither option."""

    n_states: int = 0
    markers: Sequence[Marker] = ()
    #: By state: a formula, a tensor or a fixed rate.
    visit_rates: Mapping[int, Any] = {}

    def __bool__(self) -> bool:
        return bool(self.markers or self.visit_rates)

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(marker.column for marker in self.markers))

    @property
    def states(self) -> States:
        """Those that give any sign."""
        return frozenset(marker.state for marker in self.markers).union(self.visit_rates)

    @property
    def formulas(self) -> list[tuple[str, str, int]]:
        """Each formula, with its use and its state."""
        given = [(v, READING, m.state) for m in self.markers for v in m.outcome.values.values()]
        given += [(value, VISIT, state) for state, value in self.visit_rates.items()]
        return [own for own in given if isinstance(own[0], str)]

    def values(self, panel: PanelData) -> NDArray:
        """By row and column. A schedule has none."""
        table = np.full((len(panel.rows), len(self.columns)), np.nan)
        for place, name in enumerate(() if panel.is_schedule else self.columns):
            if name in panel.filled:
                raise DataError(
                    f"missing='carry' in the Panel has filled in {show(name)}, which is an "
                    "outcome. Pass missing='keep' there, and missing='carry' to the Model for "
                    "covariates."
                )
            rows = column(panel.rows, name, "outcomes", complete=False).dropna().to_frame()
            if set(map(type, rows[name].iloc[:100])) <= {bool, np.bool_}:
                rows = rows.astype(float)
            table[panel.rows[name].notna(), place] = numbers(rows, name, "outcomes")
        return table

    def emissions(self, panel: PanelData) -> tuple[NDArray, NDArray]:
        """What each row emits, and by row and state whether that state could have emitted it."""
        values, can = self.values(panel), np.ones((len(panel.rows), self.n_states), bool)
        emits = VALUE * (~np.isnan(values).all(axis=1) | (panel.is_schedule and bool(self.markers)))
        for name, own in zip(self.columns, values.T, strict=True):
            rows, able = np.flatnonzero(~np.isnan(own)), np.zeros((self.n_states, len(own)), bool)
            markers = [marker for marker in self.markers if marker.column == name]
            for marker in markers:
                able[marker.state, rows] = marker.outcome.supports(own[rows])
            if len(outside := rows[~able[:, rows].any(axis=0)]):
                raise DataError(
                    f"Column {show(name)} has {listing(own[outside])} in "
                    f"{count(len(outside), 'row')} (row {listing(panel.rows.index[outside])}), "
                    f"outside the support of {listing({m.outcome.name: 0 for m in markers})}. "
                    "Correct the values, make them missing, or use another distribution."
                )
            can[rows] &= able[:, rows].T
        if self.visit_rates and not panel.is_schedule:
            _check_marks(panel)
            prompted = panel.prompted.copy()
            prompted[panel.bounds[:-1]] = (
                False  # follow-up begins there, so its rate does not count
            )
            emits[prompted] += PROMPT
            can[prompted] &= np.isin(range(self.n_states), list(self.visit_rates))
        return emits, can

    def seen(self, panel: PanelData, histories: Histories) -> Seen:
        """What the likelihood reads."""
        is_row, observations = ~is_origin(histories), histories.observations
        emits = np.array([seen.emits for seen in observations])[histories.codes]
        certain = [min(seen.states) if len(seen.states) == 1 else -1 for seen in observations]
        return Seen(
            np.where(is_row[:, None], self.values(panel)[histories.rows], np.nan),
            emits & PROMPT > 0,
            np.diff(histories.times, append=0.0) * (histories.starts_gap & is_row),
            np.array(certain)[histories.codes],
        )


def _check_marks(panel: PanelData) -> None:
    """A panel that was made without ``obstype=`` would take its prompted visits as scheduled."""
    for name in () if panel.columns.get("obstype") in panel.rows else panel.rows.columns:
        if panel.rows[name].dtype.kind == "O" and panel.rows[name].isin(["prompted"]).any():
            warn(
                f"Column {show(name)} marks rows as 'prompted', but the Panel does not read it, so "
                f"they are taken as scheduled visits. Pass obstype={show(name)} to the Panel.",
                DataWarning,
            )


def read_signs(options: Options, graph: StateGraph) -> Signs:
    """From the arguments of `Model`, which are checked."""
    example, markers = "{'fev': {'well': ms.Outcome(pm.Normal, mu='1', sigma='1')}}", []
    for name, by_state in as_mapping(options.outcomes, "outcomes=", example).items():
        if not isinstance(by_state, Mapping) or not by_state:
            raise ModelError(f"outcomes= takes a dictionary for each column, as in {example}.")
        for label, outcome in by_state.items():
            state = state_of(label, graph, f"outcomes[{show(name)}]")
            if not isinstance(outcome, Outcome):
                raise ModelError(
                    f"outcomes[{show(name)}][{show(label)}] must be an ms.Outcome, as in "
                    f"{example}; got {outcome!r}."
                )
            formulas = [
                own for own in outcome_data(outcome).values.values() if isinstance(own, str)
            ]
            if any(
                name in columns_named(formula, pd.Index([name])).values() for formula in formulas
            ):
                raise ModelError(
                    f"The outcome {show(name)} is in its own formula. For its value at the row "
                    "before, make a column of that."
                )
            markers.append(Marker(name, state, outcome_data(outcome)))
    rates = {}
    for label, rate in as_mapping(options.visit_rates, "visit_rates=", "{'ill': '1'}").items():
        is_number = (
            isinstance(rate, Real) and not isinstance(rate, bool) and 0 <= float(rate) < math.inf
        )
        if not (isinstance(rate, str) or is_tensor(rate) or is_number):
            raise ModelError(
                f"visit_rates[{show(label)}] takes a formula such as '1', or a fixed rate of 0 or "
                f"more; got {rate!r}."
            )
        state = state_of(label, graph, "visit_rates=")
        if not is_number or rate:
            rates[state] = rate
    return Signs(len(graph.labels), markers, rates)
