"""What a kernel needs to know about the transitions: families, and where their parameters are."""

from typing import NamedTuple

from pymc_ms.families._base import Family
from pymc_ms.graph import States


class Hazard(NamedTuple):
    """One edge's family, and its columns ("slots") in the matrix of linked parameters."""

    family: Family
    #: The first of the family's own parameters; the others follow it.
    slot: int
    #: The log hazard ratio.
    hr_slot: int | None = None
    #: The log hazard ratio per unit of the time at which the state was entered.
    entry_slot: int | None = None
    #: The log hazard ratio per unit of the time of an earlier event, which is given as the states
    #: in which it has happened. An edge that has any of these also has an `entry_slot`.
    event_slots: tuple[tuple[States, int], ...] = ()

    @property
    def time_slots(self) -> list[int]:
        """The slots that are multiplied by a time."""
        return (
            [] if self.entry_slot is None else [self.entry_slot, *dict(self.event_slots).values()]
        )
