"""Figures of predictions."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_ms._messages import listing
from pymc_ms.errors import ModelError
from pymc_ms.plots._style import GREY, colour, dashes, one_axes, panels, returned, text


def _names(bands: xr.Dataset, dim: str, profiles: Sequence[str]) -> list[str]:
    is_person = dim in ("profile", "subject") and len(profiles) == bands.sizes[dim]
    return [text(label) for label in (profiles if is_person else bands[dim].to_numpy())]


class Style(NamedTuple):
    """How curves are labelled and drawn."""

    time_label: str
    value_label: str
    profiles: Sequence[str]
    stacked: bool
    steps: bool
    #: The states that come last.
    final: Sequence[Any] = ()


def _groups(estimate: xr.DataArray, dims: list[str]) -> list[dict[str, int]]:
    """Every combination of places on these dims, but for states that are never left."""
    places = product(*(range(estimate.sizes[dim]) for dim in dims))
    groups = [dict(zip(dims, group, strict=True)) for group in places]
    if "from_state" in dims:
        stays = (estimate == 1).all("time").any("to_state")
        groups = [group for group in groups if not stays.isel(group)] or groups
    if len(groups) > 24:
        raise ModelError(f"That is {len(groups)} panels. Choose some, as in .sel({dims[0]}=[...]).")
    return groups


def draw_curve(ax: Any, curve: xr.Dataset, steps: bool, **line: Any) -> None:
    """One line over time, with its band if it has one. It is dotted where it is unreliable."""
    times, values = curve["time"].to_numpy(), curve["estimate"].to_numpy()
    line["drawstyle"] = "steps-post" if steps else "default"
    if "reliable" in curve and not curve["reliable"].all():
        ax.plot(times, values, **line | {"linestyle": ":", "label": None})
        reliable = curve["reliable"].to_numpy()
        values = np.where(reliable | np.r_[False, reliable[:-1]], values, np.nan)
    ax.plot(times, values, **line)
    if "lower" in curve:
        band = {"color": line["color"], "alpha": 0.18, "step": "post" if steps else None}
        ax.fill_between(times, curve["lower"], curve["upper"], linewidth=0, **band)


def _draw_beneath(ax: Any, beneath: xr.Dataset, dim: str, labels: Any) -> None:
    """``beneath`` is of this panel's profile."""
    if absent := [label for label in labels if label not in beneath[dim].to_numpy().tolist()]:
        raise ModelError(f"npmle= lacks the {dim} {listing(absent)}. Give it the model's graph.")
    for place, label in enumerate(labels):
        draw_curve(ax, beneath.sel({dim: label}), True, color=colour(place), linewidth=0.8)


def plot_curves(bands: xr.Dataset, style: Style, ax: Any, beneath: xr.Dataset | None) -> Any:
    """Curves over time: a colour for each state or transition; panels or dashes for the rest."""
    bands = bands.sortby("time")
    *dims, coloured = [str(dim) for dim in bands["estimate"].dims if dim != "time"] or [""]
    if style.stacked and not (
        coloured in ("state", "to_state")
        and float(abs(bands["estimate"].sum(coloured, skipna=False) - 1).max()) < 1e-6
    ):
        raise ModelError("Only probabilities of states that sum to 1 can be stacked.")
    groups = _groups(bands["estimate"], dims)
    shared = len(groups) == 1 or (ax is not None and np.size(ax) == 1 and not style.stacked)
    axes = [one_axes(ax)] if shared else panels(ax, len(groups), sharey=True)
    names = _names(bands, coloured, style.profiles) if coloured else [""]
    states = bands[coloured].to_numpy() if coloured.endswith("state") else [None] * len(names)
    order = sorted(range(len(names)), key=lambda place: states[place] in style.final)
    for index, group in enumerate(groups):
        panel, own = axes[0 if shared else index], bands.isel(group)
        title = ", ".join(
            "from " * (dim == "from_state") + _names(bands, dim, style.profiles)[at]
            for dim, at in group.items()
            if bands.sizes[dim] > 1
        )
        if style.stacked:
            shades = [colour(place) for place in order]
            values = own["estimate"].transpose(coloured, "time")[order]
            panel.stackplot(
                own["time"],
                values,
                labels=[names[place] for place in order],
                colors=shades,
                step="post" if style.steps else None,
            )
        for place in () if style.stacked else order:
            line = {
                "color": colour(place),
                "linestyle": dashes(index * shared + place // 8),
                "linewidth": 2,
            }
            label = ", ".join(filter(None, [names[place], title * shared]))
            draw_curve(
                panel,
                own.isel({coloured: place} if coloured else {}),
                style.steps,
                label=label,
                **line,
            )
        if beneath is not None:
            _draw_beneath(panel, beneath.isel(group), coloured, bands[coloured].to_numpy())
        panel.set(xlabel=text(style.time_label), title="" if shared else title)
        panel.margins(x=0, y=0 if style.stacked else 0.03)
    if beneath is not None:
        axes[0].step([], [], color=GREY, linewidth=0.8, label="non-parametric")
    axes[0].set_ylabel(text(style.value_label))
    handles, labels = axes[0].get_legend_handles_labels()
    if len(handles) > 1 and ax is None and (style.stacked or not shared):  # curves fill those
        axes[0].figure.legend(
            handles, labels, frameon=False, fontsize="small", loc="outside right upper"
        )
    elif len(handles) > 1:
        axes[0].legend(frameon=style.stacked, fontsize="small")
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
