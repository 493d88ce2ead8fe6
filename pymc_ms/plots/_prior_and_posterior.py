"""The figure that sets the prior's curves against the posterior's and the data's."""

from typing import Any

import xarray as xr

from pymc_ms.plots._curves import draw_curve
from pymc_ms.plots._style import GREY, colour, panels, returned, text


def plot_against_data(
    prior: xr.Dataset, posterior: xr.Dataset, data: xr.Dataset | None, time_label: str, ax: Any
) -> Any:
    """A panel for each state. Each data set is by time and state."""
    states = posterior["state"].to_numpy()
    axes = panels(ax, len(states), sharey=True)
    for panel, state in zip(axes, states, strict=True):
        draw_curve(panel, prior.sel(state=state), False, color=GREY, linestyle="--", label="prior")
        line = {"color": colour(0), "linewidth": 2, "label": "posterior"}
        draw_curve(panel, posterior.sel(state=state), False, **line)
        if data is not None:
            line = {"color": colour(3), "linewidth": 1, "label": "non-parametric"}
            draw_curve(panel, data.sel(state=state), True, **line)
        panel.set(xlabel=text(time_label), title=text(state), ylim=(-0.02, 1.02))
        panel.margins(x=0)
    axes[0].set_ylabel("probability of being in the state")
    axes[0].legend(frameon=False, fontsize="small")
    return returned(axes)
