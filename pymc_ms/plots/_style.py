"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_ms.errors import ModelError

#: Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
_DASHES = ("-", "--", ":", "-.")
GREY = "#666666"


def colour(index: int) -> str:
    """The colour of the item at this place in a list."""
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> str:
    """The line style of the item at this place in a list."""
    return _DASHES[index % len(_DASHES)]


def text(value: object) -> str:
    """A label that matplotlib shows as it is: not as mathematics, nor hidden from a legend."""
    shown = str(value).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown


def one_axes(ax: Any, width: float = 6.0, height: float = 4.0) -> Any:
    """The given axes, or new ones."""
    return panels(ax, 1, width, height)[0]


def panels(
    ax: Any, size: int, width: float = 3.6, height: float = 2.9, **options: Any
) -> list[Any]:
    """This many of the given axes, or a new grid of them."""
    if ax is not None:
        if np.size(ax) < size:
            raise ModelError(
                f"This figure has {size} panels, but ax= has {np.size(ax)}. Pass that many, or "
                "none."
            )
        return list(np.ravel(ax)[:size])
    columns = size if size <= 3 else 2 if size == 4 else 3
    rows = -(-size // columns)
    _, grid = plt.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", **options
    )
    for spare in np.ravel(grid)[size:]:
        spare.remove()
    for axes in np.ravel(grid)[:size]:
        axes.spines[["top", "right"]].set_visible(False)
    return list(np.ravel(grid)[:size])


def returned(axes: list[Any]) -> Any:
    """One axes as itself, and several as an array."""
    return axes[0] if len(axes) == 1 else np.array(axes, object)
