"""Figures of predictions."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pymc_ms.errors import ModelError
from pymc_ms.plots._style import GREY, colour, dashes, one_axes, panels, returned, text


def _names(bands: xr.Dataset, dim: str, profiles: Sequence[str]) -> list[str]:
    is_person = dim in ("profile", "subject") and len(profiles) == bands.sizes[dim]
    return [text(label) for label in (profiles if is_person else bands[dim].to_numpy())]


def plot_curves(
    bands: xr.Dataset,
    labels: tuple[str, str],
    profiles: Sequence[str],
    ax: Any,
    stacked: bool,
    steps: bool = False,
) -> Any:
    """Curves over time: a colour for each state or transition, and a panel or a style for the rest."""
    bands = bands.sortby("time")
    dims = [str(dim) for dim in bands["estimate"].dims if dim != "time"]
    coloured = dims.pop() if dims else None
    if stacked and (
        coloured not in ("state", "to_state")
        or not np.allclose(np.nan_to_num(bands["estimate"].sum(coloured, skipna=False), nan=1), 1)
    ):
        raise ModelError(
            "Only probabilities of states that sum to 1 can be stacked. Leave stacked= out."
        )
    groups = list(product(*(range(bands.sizes[dim]) for dim in dims)))
    if "from_state" in dims:  # nothing leaves an absorbing state
        groups = [
            g
            for g in groups
            if float(
                bands["estimate"].isel(dict(zip(dims, g, strict=True))).isel(to_state=g[-1]).min()
            )
            < 1
        ] or groups
    if len(groups) > 24:
        raise ModelError(
            f"That is {len(groups)} panels. Choose some first, as in .sel({dims[0]}=[...])."
        )
    shared = len(groups) == 1 or (ax is not None and np.size(ax) == 1 and not stacked)
    axes = [one_axes(ax)] if shared else panels(ax, len(groups), sharey=True)
    times, step = bands["time"].to_numpy(), "post" if steps else None
    for index, group in enumerate(groups):
        panel, own = axes[0 if shared else index], bands.isel(dict(zip(dims, group, strict=True)))
        parts = [
            (dim, _names(bands, dim, profiles)[at])
            for dim, at in zip(dims, group, strict=True)
            if bands.sizes[dim] > 1
        ]
        title = ", ".join(f"from {name}" if dim == "from_state" else name for dim, name in parts)
        names, below = _names(bands, coloured, profiles) if coloured else [None], 0.0
        for place, name in enumerate(names):
            curve = own.isel({coloured: place}) if coloured else own
            label = ", ".join(filter(None, [name, title if shared else ""]))
            if stacked:
                top = below + curve["estimate"].to_numpy()
                panel.fill_between(
                    times, below, top, color=colour(place), label=label, linewidth=0, step=step
                )
                below = top
                continue
            style = dashes(index * shared + place // 8)
            panel.plot(
                times,
                curve["estimate"],
                color=colour(place),
                linestyle=style,
                label=label,
                drawstyle="steps-post" if steps else "default",
            )
            if "lower" in curve:
                panel.fill_between(
                    times,
                    curve["lower"],
                    curve["upper"],
                    color=colour(place),
                    alpha=0.18,
                    linewidth=0,
                    step=step,
                )
        panel.set(xlabel=text(labels[0]), title="" if shared else title)
        panel.margins(x=0, y=0 if stacked else 0.03)
    axes[0].set_ylabel(text(labels[1]))
    if len(axes[0].get_legend_handles_labels()[0]) > 1:
        axes[0].legend(frameon=stacked, fontsize="small")
    return returned(axes)


def plot_points(bands: xr.Dataset, label: str, profiles: Sequence[str], ax: Any) -> Any:
    """Estimates with intervals, one a line, and a colour for each profile."""
    bands = bands if "profile" in bands.dims else bands.expand_dims(profile=[""])
    dims = [str(dim) for dim in bands["estimate"].dims if dim != "profile"]
    cells = [
        dict(zip(dims, at, strict=True))
        for at in product(*(range(bands.sizes[dim]) for dim in dims))
    ]
    cells = [cell for cell in cells if bands["estimate"].isel(cell).any()] or cells
    size, joint = bands.sizes["profile"], " → " if "from_state" in dims else ": "
    ax = one_axes(ax, height=1.3 + 0.22 * len(cells) * (size + 0.5))
    for index, name in enumerate(_names(bands, "profile", profiles)):
        places = np.arange(len(cells)) + 0.7 * ((index + 0.5) / size - 0.5)
        values = {
            key: [float(bands[key].isel(cell)[index]) for cell in cells] for key in map(str, bands)
        }
        ax.plot(values["estimate"], places, "o", color=colour(index), label=name)
        if "lower" in values:
            ax.hlines(places, values["lower"], values["upper"], color=colour(index))
    ax.set_yticks(
        range(len(cells)),
        [joint.join(_names(bands, d, ())[i] for d, i in cell.items()) for cell in cells],
    )
    ax.set(xlabel=text(label), ylim=(len(cells) - 0.5, -0.5))
    if float(bands.get("lower", bands["estimate"]).min()) < 0:
        ax.axvline(0, color=GREY, linewidth=0.8)
    if size > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax
