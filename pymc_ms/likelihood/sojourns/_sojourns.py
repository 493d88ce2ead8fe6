"""The sojourns of a process, from Python."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.likelihood._packing import flat, pack
from pymc_ms.likelihood._process import Process
from pymc_ms.likelihood.semi_markov._layout import Plan
from pymc_ms.likelihood.semi_markov._planner import graph_records
from pymc_ms.likelihood.semi_markov._rules import span_rule
from pymc_ms.likelihood.sojourns._paths import MOST_MOVES, Cohort, Machine, simulator
from pymc_ms.likelihood.sojourns._tables import Tables, tabulate_many

_SPAN_NODES = 48


class Paths(NamedTuple):
    """Every entry into a state, sorted by subject and time."""

    subject: NDArray
    times: NDArray
    states: NDArray

    def latest(self, subjects: NDArray, times: NDArray) -> NDArray:
        """The index of each subject's last entry at or before a time."""
        keys = self.subject + 1j * self.times  # complex numbers sort by their real part first
        return np.searchsorted(keys, subjects + 1j * times, "right") - 1


class NoPathError(Exception):
    """A subject's path has too many moves, or never agrees with its first row."""

    def __init__(self, subject: int, too_long: bool) -> None:
        super().__init__(subject, too_long)
        self.subject, self.too_long = subject, too_long


class Sojourns:
    """Hazard tables and random paths of one process."""

    def __init__(self, process: Process) -> None:
        graph, self._process = process.graph, process
        records = graph_records(process, [()] * len(graph.labels))
        rest = [np.empty(0, np.int64)] * (len(Plan._fields) - len(records))
        links = [
            (slot, hazard.hr_slot, *(state in event for state in range(len(graph.labels))))
            for hazard in process.hazards
            for event, slot in hazard.event_slots
        ]
        self.machine = Machine(
            pack([*records, *rest]).integers,
            span_rule(_SPAN_NODES),
            flat([target for targets in graph.successors for target in targets]),
            flat(links).reshape(len(links), 2 + len(graph.labels)),
        )

    def events_at_entry(self, parameters: NDArray) -> NDArray:
        """The parameters for one stay by itself, in which any earlier event is at its entry."""
        parameters = np.array(parameters)
        for hazard in self._process.hazards:
            for _, slot in hazard.event_slots:
                parameters[:, hazard.entry_slot] += parameters[:, slot]
        return parameters

    def tables(
        self, state: int, parameters: NDArray, entries: float, log_durations: NDArray
    ) -> Tables:
        """Of a state, for each row of parameters."""
        parameters = self.events_at_entry(parameters)
        log_durations = np.ascontiguousarray(np.atleast_2d(log_durations))
        size, n_edges = log_durations.shape[1], len(self._process.graph.exits[state])
        out = np.empty((len(parameters), size, 1 + 2 * n_edges))
        times = np.zeros(size) + entries, log_durations
        tabulate_many()(self.machine.plan, state, parameters, self.machine.span_rule, times, out)
        return Tables(out[..., 0], out[..., 1::2], out[..., 2::2])

    def paths(self, cohort: Cohort, parameters: NDArray, rng: np.random.Generator) -> Paths:
        """One random path for each subject."""
        lengths, done, parts = np.zeros(len(cohort.starts), np.int64), 0, []
        inputs = (
            self.machine[:],
            tuple(map(np.ascontiguousarray, cohort)),
            np.ascontiguousarray(parameters),
        )
        while done < len(lengths):
            times, states = np.empty(3 * MOST_MOVES), np.empty(3 * MOST_MOVES, np.int64)
            first, done = done, simulator()(*inputs, rng, done, (times, states, lengths))
            if lengths[done - 1] <= 0:
                raise NoPathError(done - 1, bool(lengths[done - 1]))
            size = lengths[first:done].sum()
            parts.append((times[:size], states[:size]))
        times, states = map(np.concatenate, zip(*parts, strict=True))
        return Paths(np.repeat(np.arange(len(lengths)), lengths), times, states)
