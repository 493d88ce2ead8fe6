"""Where a model needs each covariate: in the gaps and rows at which some state can read it."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import (
    Histories,
    Observation,
    conditioned_at,
    group_patterns,
    possible_states,
    usable_states,
)
from pymc_ms.data._rows import PanelData
from pymc_ms.design._covariates import GAP, Lacking, uses_of
from pymc_ms.design._options import Logit
from pymc_ms.design.coefficients._kinds import BRANCH, IMPUTE, START, VISIT
from pymc_ms.design.formulas._parsing import columns_named, mentioned, names_read
from pymc_ms.design.hidden._signs import Signs
from pymc_ms.families._base import FamilyData
from pymc_ms.families._exponential import Exponential
from pymc_ms.graph import StateGraph, States

#: Which states count: those on a path that agrees with all the rows; the same, and whatever can
#: follow the last row; those that the earlier rows allow; and all that the first row can lead to.
BY_ROWS, ONWARDS, BY_PAST, BY_START = "rows", "onwards", "past", "start"


class Needs:
    """The states that read each formula, and those whose hazards remember their entry."""

    def __init__(
        self,
        graph: StateGraph,
        families: Sequence[FamilyData],
        logits: Sequence[Logit],
        signs: Signs,
        impute: Mapping[Hashable, str],
    ) -> None:
        self.graph, self._imputed = graph, set(impute)
        self.events = {name for f in families if f.event for name in f.event.events}
        #: Each formula with its use, its states, and the events that have not happened in those.
        self._formulas: list[tuple[str, str, States, Collection[str]]] = []
        #: Whether some hazard depends on the time of an earlier event.
        self.recalls_events, remembering = False, set()
        for (source, _), family in zip(graph.edges, families, strict=True):
            absent = self.events - family.event.happened if family.event else set()
            self._formulas += [
                (given, GAP, frozenset({source}), absent)
                for given in (*family.values.values(), family.ph)
                if isinstance(given, str)
            ]
            names = mentioned(family.ph or "")
            self.recalls_events |= any(f"{event}_time" in names for event in self.events)
            is_reset = family.clock == "reset" and not family.is_a(Exponential)
            if is_reset or names & {"duration", "entry_time"}:
                remembering.add(source)
        for logit in logits:
            if logit.role == BRANCH:
                remembering.add(logit.key[0])
            if isinstance(logit.given, str):
                states = graph.states if logit.role == START else frozenset(logit.key[:1])
                use = GAP if logit.role == BRANCH else logit.role
                self._formulas.append((logit.given, use, states, ()))
        self._formulas += [(given, use, frozenset({s}), ()) for given, use, s in signs.formulas]
        self._formulas += [(given, IMPUTE, graph.states, ()) for given in impute.values()]
        self.memoryless = frozenset() if self.recalls_events else graph.states - remembering
        self.is_markov = self.memoryless == graph.states
        #: Whether the first state has probabilities; and whether it has, or rows can be misread.
        self.models_start = any(logit.role == START for logit in logits)
        self.is_hidden = any(logit.role != BRANCH for logit in logits)

    def columns(self, panel: PanelData) -> list[Hashable]:
        """Those that some formula names."""
        named = (columns_named(own[0], panel.rows.columns).values() for own in self._formulas)
        return list(dict.fromkeys(name for names in named for name in names))

    def lacking(self, panel: PanelData, histories: Histories, scope: str = BY_ROWS) -> Lacking:
        """By column and use, the positions at which a value is missing and can be read.

        Under `ONWARDS`, a last position stands for the time after it.
        """
        uses, missing = uses_of(histories), {}
        if scope == ONWARDS:
            uses[GAP] = np.ones(len(histories.times), bool)
        readers = self._readers(panel)
        for name, use in readers:
            if (own := panel.rows[name].isna().to_numpy()[histories.rows] & uses[use]).any():
                missing[name, use] = own
        if not missing:
            return {}
        chosen = np.any(list(missing.values()), axis=0)
        live = self._live(histories, np.unique(histories.subject_of[chosen]), scope)
        lacking = {
            (name, use): own
            & live[int(use not in (GAP, VISIT))][:, sorted(readers[name, use])].any(axis=1)
            for (name, use), own in missing.items()
        }
        return {key: own for key, own in lacking.items() if own.any()}

    def read_later(self, panel: PanelData, histories: Histories) -> dict[Hashable, NDArray]:
        """For each column with missing values, whether each subject can read it after its rows."""
        readers = {
            name: states
            for (name, use), states in self._readers(panel).items()
            if use == GAP and panel.rows[name].hasnans
        }
        if not readers:
            return {}
        live = self._live(histories, np.arange(len(panel.subjects)), ONWARDS)[0]
        last = live[histories.bounds[1:] - 1]
        return {name: last[:, sorted(states)].any(axis=1) for name, states in readers.items()}

    def _readers(self, panel: PanelData) -> dict[tuple[Hashable, str], States]:
        readers: dict[tuple[Hashable, str], States] = {}
        for formula, use, states, absent in self._formulas:
            for name, column in columns_named(formula, panel.rows.columns).items():
                is_read = name not in self.events and name in names_read(formula, frozenset(absent))
                if is_read and column not in self._imputed:
                    readers[column, use] = readers.get((column, use), frozenset()) | states
        return readers

    def _live(self, histories: Histories, subjects: NDArray, scope: str) -> NDArray:
        """By position and state, for some subjects: in the gap that follows, and at that time."""
        size, lengths = len(self.graph.labels), np.diff(histories.bounds)[subjects]
        positions = np.flatnonzero(np.isin(histories.subject_of, subjects))
        bounds = np.r_[0, np.cumsum(lengths)]
        patterns, which = group_patterns(histories.codes[positions], bounds)
        table = [
            [[state in some for state in range(size)] for some in pair]
            for codes in patterns
            for pair in self._of_history([histories.observations[code] for code in codes], scope)
        ]
        starts = np.cumsum([0, *map(len, patterns)])[which] - bounds[:-1]
        live = np.zeros((len(histories.times), 2, size), bool)
        live[positions] = np.array(table)[np.repeat(starts, lengths) + np.arange(bounds[-1])]
        return live.swapaxes(0, 1)

    def _of_history(self, history: list[Observation], scope: str) -> list[tuple[States, States]]:
        graph, entry = self.graph, conditioned_at(history)

        def onwards(states: States, through: States = graph.states) -> States:
            return states.union(graph.entered_from(states, through))

        if scope == BY_START:
            return [(onwards(history[0].states),) * 2] * len(history)
        at, entered = usable_states(graph, history)
        gaps = [states.union(more) for states, more in zip(at, entered, strict=True)]
        gaps[-1] = onwards(at[-1])
        if scope == BY_PAST:
            past = list(possible_states(graph, history))
            for gap in range(entry, len(history) - 1):
                gaps[gap] = at[gap + 1] = onwards(past[gap], history[gap + 1].unseen)
        is_idle = entry == len(history) - 1 or (self.is_markov and len(history[entry].states) == 1)
        if is_idle and scope != ONWARDS:  # what came before entry cancels from the likelihood
            gaps[:entry] = [frozenset()] * entry
        return list(zip(gaps, at, strict=True))
