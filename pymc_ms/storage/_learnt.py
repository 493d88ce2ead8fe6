"""What a fit's formulas learnt from its data, as plain values and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_ms.design.formulas._coding import Learnt, Saved
from pymc_ms.design.formulas._frozen import Computed, from_plain, to_plain
from pymc_ms.errors import ModelError
from pymc_ms.storage._safety import is_safe, is_safe_tree
from pymc_ms.storage._specification import formulas_in

NEEDS_ROWS = (
    "A formula reads the data as a whole, so this fit needs its rows. Save it with data=True."
)


def write_learnt(learnt: Mapping[tuple[str, str], Learnt], has_rows: bool) -> dict[Any, Any]:
    """By use and factor. With the rows at hand, transforms and levels are found again."""
    frozen = [value for own in learnt.values() for value in own.frozen.values()]
    if not has_rows and any(isinstance(value, Computed) for value in frozen):
        raise ModelError(NEEDS_ROWS)
    return {
        key: {
            "frozen": {source: to_plain(value) for source, value in own.frozen.items()},
            "states": {} if has_rows else own.states,
            "levels": None if has_rows else own.levels,
        }
        for key, own in learnt.items()
    }


def read_learnt(record: Mapping[str, Any], is_own: bool) -> Saved:
    """``is_own`` says that the record was just written, and is from no file."""
    factors = {
        key: Learnt(
            {source: from_plain(*plain) for source, plain in own["frozen"].items()},
            _with_matrices(own["states"]),
            own["levels"],
        )
        for key, own in record.get("learnt", {}).items()
    }
    states: dict[str, dict[str, Any]] = {}
    summary = record["without_data"]
    for (_, use), own in summary[2].items() if summary else ():
        states.setdefault(use, {}).update(own)
    return Saved(factors, states, not summary, None if is_own else is_safe_tree)


def _with_matrices(state: Any) -> Any:
    """JSON has made lists of a transform's matrices, such as a spline's constraints."""
    if isinstance(state, dict):
        return {key: _with_matrices(value) for key, value in state.items()}
    is_matrix = isinstance(state, list) and state and isinstance(state[0], list)
    return np.array(state) if is_matrix else state


def unsafe_formulas(specification: Mapping[str, Any], learnt: Mapping[Any, Any]) -> list[str]:
    """Those that a file may not hold. What is frozen is never evaluated, so it may be anything."""
    frozen = {source for own in learnt.values() for source in own["frozen"]}
    return [formula for formula in formulas_in(specification) if not is_safe(formula, frozen)]
