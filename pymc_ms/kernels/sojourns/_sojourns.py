"""The sojourns of a process, from Python."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.kernels._packing import flat, pack
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.semi_markov._layout import Plan
from pymc_ms.kernels.semi_markov._planner import graph_records
from pymc_ms.kernels.semi_markov.quadrature._rules import span_rule
from pymc_ms.kernels.sojourns._tables import Tables, tabulate_many

_SPAN_NODES = 48


class Machine(NamedTuple):
    """The model."""

    plan: NDArray
    span_rule: NDArray
    #: Where each edge of the plan leads.
    targets: NDArray
    #: For each effect of an event's time: its slot, the ratio's slot, and by state whether the
    #: event has happened.
    links: NDArray


class Sojourns:
    """The hazard tables of one process."""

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
