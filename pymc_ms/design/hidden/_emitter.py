"""`Emitter`: each state's log density of what a row shows, as further slots for a kernel.

A model with outcomes or prompted visits has a covariate period for each row. The rows' own data lie
in slots too, so that they go wherever their parameters go. A profile has none, and so emits
nothing.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import PROMPT, VALUE
from pymc_ms.design.hidden._signs import Seen, Signs
from pymc_ms.kernels._packing import NEVER, NO_RATE
from pymc_ms.kernels._process import Process


class Emitter:
    """From the slots of each marker's free parameters, and of each state's log visit rate.

    From ``first`` on, the data have a slot for each column's value, one for whether it is there,
    and one for whether the following gap is watched for prompted visits.
    """

    def __init__(
        self,
        signs: Signs,
        slots: Sequence[Sequence[int]],
        rate_slots: Mapping[int, int],
        first: int,
    ) -> None:
        self.signs, self.slots, self.rate_slots, self.first = signs, slots, rate_slots, first
        self.n_data = 2 * len(signs.columns) + 1
        #: The number of a design's slots; and where the kernel's further ones begin.
        self.width = self.by_value = first + self.n_data
        self.by_prompt = self.by_value + signs.n_states * bool(signs.markers)
        self.by_watch = self.by_prompt + signs.n_states * bool(rate_slots)

    def data(self, seen: Seen | None, size: int) -> NDArray:
        """By period and slot of the data."""
        if seen is None:
            return np.zeros((size, self.n_data))
        return np.column_stack(
            [np.nan_to_num(seen.values), ~np.isnan(seen.values), seen.watched > 0]
        )

    def process(self, plain: Process) -> Process:
        """The same process, as it is seen."""
        firsts = {VALUE: self.by_value} if self.signs.markers else {}
        firsts |= {PROMPT: self.by_prompt} if self.rate_slots else {}
        watches = {state: self.by_watch + place for place, state in enumerate(self.rate_slots)}
        return plain._replace(emission_slots=firsts, visit_slots=watches, emissions=self)

    def unwatched(self, parameters: NDArray) -> NDArray:
        """A copy under which no gap is known to be free of prompted visits."""
        parameters = parameters.copy()
        parameters[:, self.width - 1] = 0.0
        return parameters

    def values(self, parameters: NDArray, place: int) -> tuple[NDArray, NDArray]:
        """The periods that have a value in one of the columns, and those values."""
        rows = np.flatnonzero(parameters[:, self.first + len(self.signs.columns) + place])
        return rows, parameters[:, self.first + place][rows]

    def extend(self, parameters: NDArray) -> tuple[NDArray, Callable[[NDArray], NDArray]]:
        """The kernel's wider matrix; and the map from a gradient by that to one by the given."""
        signs, slopes = self.signs, []
        wide = np.zeros((len(parameters), self.by_watch + len(self.rate_slots)))
        wide[:, : self.width] = parameters
        for place, name in enumerate(signs.columns):
            rows, values = self.values(parameters, place)
            logs = np.full((signs.n_states, len(rows)), NEVER)
            for marker, slots in zip(signs.markers, self.slots, strict=True):
                if marker.column == name and len(rows):
                    free = np.array([parameters[:, slot][rows] for slot in slots]).reshape(
                        -1, len(rows)
                    )
                    own, *by_slot = marker.outcome.log_density(values, free)
                    is_possible = np.isfinite(own)
                    if marker.outcome.is_discrete:
                        is_possible &= values % 1 == 0
                    logs[marker.state] = np.where(is_possible, np.maximum(own, NEVER), NEVER)
                    slopes.append((rows, marker.state, slots, by_slot))
            for state, own in enumerate(logs):
                wide[:, self.by_value + state][rows] += own
        is_watched = parameters[:, self.width - 1] > 0
        wide[:, self.by_prompt : self.by_watch] = NEVER
        for place, (state, slot) in enumerate(self.rate_slots.items()):
            # A visit is prompted at the rate that held up to it.
            wide[1:, self.by_prompt + state] = parameters[:-1, slot]
            wide[:, self.by_watch + place] = np.where(is_watched, parameters[:, slot], NO_RATE)

        def fold(gradient: NDArray) -> NDArray:
            folded = gradient[:, : self.width].copy()
            for rows, state, slots, by_slot in slopes:
                chances = gradient[:, self.by_value + state][rows]
                for slot, slope in zip(slots, by_slot, strict=True):
                    with np.errstate(invalid="ignore", over="ignore"):
                        folded[:, slot][rows] += np.where(chances == 0, 0.0, chances * slope)
            for place, (state, slot) in enumerate(self.rate_slots.items()):
                folded[:-1, slot] += gradient[1:, self.by_prompt + state]
                folded[:, slot] += gradient[:, self.by_watch + place] * is_watched
            return folded

        return wide, fold
