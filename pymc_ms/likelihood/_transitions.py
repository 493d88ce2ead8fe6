"""What a kernel needs to know about the transitions: families, and where their parameters are."""

from typing import NamedTuple

from pymc_ms.families._base import Family


class Hazard(NamedTuple):
    """One edge's family, and its columns ("slots") in the matrix of linked parameters."""

    family: Family
    #: The first of the family's own parameters; the others follow it.
    slot: int
    #: The log hazard ratio.
    hr_slot: int | None = None
    #: The log hazard ratio per unit of the time at which the state was entered.
    entry_slot: int | None = None
