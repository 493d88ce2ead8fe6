"""The figure of one subject: its outcomes, and its states' probabilities over time."""

from collections.abc import Hashable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from pymc_ms.plots._style import GREY, colour, panels, returned, text


def plot_history(
    rows: pd.DataFrame, outcomes: Mapping[Hashable, Any], chances: xr.DataArray, title: str, ax: Any
) -> Any:
    """``rows`` has the time, the most likely state's number, and whether each was prompted."""
    size, times, last = len(outcomes) + 1, rows.iloc[:, 0].to_numpy(), rows.iloc[-1, 0]
    if ax is None:
        ax = plt.subplots(size, 1, figsize=(7, 1 + 2 * size), sharex=True, layout="constrained")[1]
    axes = panels(ax, size)
    shades = np.array([colour(state) for state in rows.iloc[:, 1]])
    for panel, (name, values) in zip(axes, outcomes.items(), strict=False):
        panel.scatter(times, values, c=shades, s=14)
        panel.set_ylabel(text(name))
    states = axes[-1]
    labels = [text(label) for label in chances["state"].to_numpy()]
    colours = [colour(place) for place in range(len(labels))]
    states.stackplot(chances["time"], chances.T, labels=labels, colors=colours, alpha=0.85)
    for is_prompted, marker, label in ((False, "|", "visit"), (True, "v", "prompted visit")):
        if len(own := times[rows.iloc[:, 2].to_numpy() == is_prompted]):
            style = {"color": "black", "markersize": 5, "clip_on": False, "label": label}
            states.plot(own, 0 * own + 1.025, marker, **style)
    states.set(xlabel=text(rows.columns[0]), ylabel="probability", ylim=(0, 1))
    states.margins(x=0)
    has_ended = np.ptp(chances.sel(time=slice(last, None)).to_numpy(), axis=0).max() < 1e-9
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        if not has_ended:
            panel.axvline(
                last, color=GREY, linewidth=0.8, linestyle="--", label="forecast from here"
            )
    states.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    axes[0].set_title(text(title), pad=12)
    return returned(axes)
