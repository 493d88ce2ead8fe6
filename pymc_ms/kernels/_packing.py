"""The form in which both kernels take their data.

A plan (what the graph and the data fix) and a rule (how finely to integrate) each travel as two
flat arrays, because a sampler's compile time grows steeply with the number of its inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import register_jitable
from numpy.typing import NDArray

#: An absent block, slot or target.
NONE = -1
#: A log-likelihood below this comes from a saturated hazard.
IMPOSSIBLE = -1e150
#: The log emission of what cannot happen, and the log of a rate of 0. Parameters must be finite.
NEVER, NO_RATE = -1e200, -1000.0

INTEGERS = types.Array(types.int64, 1, "C", readonly=True)
NUMBERS = types.Array(types.float64, 1, "C", readonly=True)
MATRIX = types.Array(types.float64, 2, "C", readonly=True)
#: ``run(parameters, packed, chosen, results, negligible)``, where ``packed`` is the arrays of the
#: plan and of the rule. For the ``chosen`` subjects a kernel fills three ``results``:
#:
#: - each subject's log-likelihood; NaN only if the subject needs too much memory;
#: - its gradient, in an array of zeros shaped like ``parameters``, unless that array is empty;
#: - by gap and state, the rounds of unseen moves that are more likely than the gap's part of
#:   ``negligible``, unless that array is empty.
KERNEL_SIGNATURE = (
    MATRIX,
    types.Tuple([INTEGERS, NUMBERS] * 2),
    INTEGERS,
    types.Tuple([types.float64[::1], types.float64[:, ::1], types.int64[::1]]),
    types.float64,
)


class Packed(NamedTuple):
    """A plan or a rule. The integers begin with where each of their parts starts."""

    integers: NDArray
    numbers: NDArray


def record(*fields: str) -> np.dtype:
    """The type as which a kernel views one of the parts."""
    return np.dtype([(field, np.int64) for field in fields], align=True)


def flat(records: Sequence[object]) -> NDArray:
    """Records of integers, end to end."""
    return np.array(records, np.int64).ravel()


def pack(arrays: Sequence[NDArray]) -> Packed:
    """Join all arrays but the last. Floats among them keep their bits, and are viewed back."""
    *given, numbers = arrays
    parts = [array.view(np.int64) if array.dtype.kind == "f" else array for array in given]
    bounds = np.cumsum([len(parts) + 1, *(array.size for array in parts)])
    return Packed(np.concatenate([bounds, *parts], axis=None, dtype=np.int64), numbers)


@register_jitable
def part(integers: NDArray, index: int) -> NDArray:
    """One of the arrays that `pack` joined."""
    return integers[integers[index] : integers[index + 1]]


@register_jitable
def subject_order(rule_integers: NDArray) -> NDArray:
    """The order in which a rule has its subjects run, which is the third part of any rule."""
    return part(rule_integers, 2)
