"""Lining up the dims of two predictions, and summing a prediction's states."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.errors import ModelError
from pymc_ms.prediction._estimand import Estimand

SIGNS = {np.add: "+", np.subtract: "−", np.multiply: "×", np.divide: "/"}


def combined(
    first: Estimand, second: Estimand, operation: Any
) -> tuple[Estimand, Callable[[NDArray, NDArray], NDArray]]:
    """The result and its function. A dim that one lacks, or has once, is repeated."""
    dims, coords = list(first.coords | second.coords), {}
    for dim in dims:
        both = [list(own.coords[dim]) for own in (first, second) if dim in own.coords]
        if len(both[0]) > 1 < len(both[-1]) and both[0] != both[-1]:
            raise ModelError(
                f"The predictions differ in {dim}: {listing(both[0])} and {listing(both[1])}. Give "
                "both the same, or choose with .sel()."
            )
        if len(longer := max(both, key=len)) > 1 or both[0] == both[-1]:
            coords[dim] = longer
    shape = [len(labels) for labels in coords.values()]

    def spread(values: NDArray, own: Estimand) -> NDArray:
        present = list(own.coords)
        values = values.transpose([present.index(dim) for dim in dims if dim in present])
        return values.reshape([len(own.coords.get(dim, [0])) for dim in dims])

    def function(a: NDArray, b: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.reshape(
                operation(spread(np.asarray(a), first), spread(np.asarray(b), second)), shape
            )

    model = max(
        first, second, key=lambda own: (len(own.coords.get("profile", ())), len(own.coords))
    )
    is_positive = operation is not np.subtract and "any" not in (first.scale, second.scale)
    names = [
        f"({own.name})" if any(f" {s} " in own.name for s in SIGNS.values()) else own.name
        for own in (first, second)
    ]
    estimand = model._replace(
        name=f" {SIGNS[operation]} ".join(names),
        coords=coords,
        scale="positive" if is_positive else "any",
    )
    return estimand, function


def summed(
    estimand: Estimand, dim: str, groups: Mapping[Hashable, list[int]], keeps_dim: bool
) -> tuple[Estimand, Callable[[NDArray], NDArray]]:
    """Likewise, for the sums over some places of a dim."""
    if estimand.name in ("first passage", "sojourn"):
        raise ModelError(
            f"The states of {show(estimand.name)} do not add up, since one subject can pass "
            "through several. Use occupancy(), time_in_state() or time_until()."
        )
    axis, coords = list(estimand.coords).index(dim), estimand.coords | {dim: list(groups)}

    def function(values: NDArray) -> NDArray:
        sums = [np.take(values, sorted(set(own)), axis).sum(axis) for own in groups.values()]
        return np.stack(sums, axis) if keeps_dim else np.asarray(sums[0])

    if not keeps_dim:
        del coords[dim]
    name = estimand.name if keeps_dim else f"{estimand.name}: {next(iter(groups))}"
    return estimand._replace(name=name, coords=coords), function
