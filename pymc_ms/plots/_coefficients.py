"""Figures of coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pymc_ms.plots._style import GREY, colour, one_axes, panels, returned, text


def plot_forest(table: pd.DataFrame, are_ratios: bool, label: str, ax: Any) -> Any:
    """A line for each row, by its ``group``. Limits far beyond the others run off the axes."""
    ax, places = one_axes(ax, 7.0, 1.2 + 0.3 * len(table)), np.arange(len(table))
    linked = table[["lower", "upper"]].to_numpy()
    with np.errstate(all="ignore"):
        linked = np.log(linked) if are_ratios else linked
    ordinary = (
        linked[np.ptp(np.nan_to_num(linked, posinf=1e9, neginf=-1e9), axis=1) < 12]
        if are_ratios
        else linked[np.isfinite(linked)]
    )
    low, high = ordinary.min(initial=-0.1), ordinary.max(initial=0.1)
    limits = np.array([low, high]) + 0.06 * (high - low) * np.array([-1, 1])
    limits = np.exp(limits) if are_ratios else limits
    ax.hlines(places, *table[["lower", "upper"]].clip(*limits).to_numpy().T, color=colour(0))
    ax.plot(table["estimate"], places, "o", color=colour(0))
    ax.axvline(float(are_ratios), color=GREY, linewidth=0.8)
    if are_ratios:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high - low < 6 else (1,)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_yticks(places, [text(name) for name in table.index])
    middles = pd.Series(places).groupby(table["group"].to_numpy(), sort=False).agg(["min", "max"])
    for first, last in middles.to_numpy()[1::2]:
        ax.axhspan(first - 0.5, last + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(middles.mean(axis=1), [text(name) for name in middles.index], weight="bold")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    ax.set(xlim=limits, ylim=(len(table) - 0.5, -0.5), xlabel=label)
    return ax


def plot_prior_posterior(prior: pd.DataFrame, posterior: pd.DataFrame, ax: Any) -> Any:
    """Histograms of each column's draws."""
    axes = panels(ax, len(posterior.columns), 3.3, 2.0)
    for panel, name in zip(axes, posterior, strict=True):
        ends = np.r_[prior[name].quantile([0.03, 0.97]), posterior[name].quantile([0.001, 0.999])]
        for draws, label, shade, bins in (
            (prior, "prior", GREY, 25),
            (posterior, "posterior", colour(0), 30),
        ):
            heights, edges = np.histogram(
                draws[name], bins, tuple(draws[name].quantile([0.002, 0.998])), density=True
            )
            panel.stairs(heights, edges, fill=True, alpha=0.55, color=shade, label=label)
        panel.set(xlim=(ends.min(), ends.max()), yticks=[])
        panel.set_title(text(name), fontsize="small")
    axes[0].legend(frameon=False, fontsize="small")
    return returned(axes)


def plot_smoothing(path: pd.DataFrame, ax: Any) -> Any:
    """AIC along each spline's path, with a mark at the least."""
    ax = one_axes(ax)
    for index, (name, rows) in enumerate(path.groupby("coefficient", sort=False)):
        ax.plot(
            rows["log_smoothing"],
            rows["aic"],
            ".-",
            color=colour(index),
            label=text(str(name).rpartition(".")[0]),
        )
        ax.plot(
            *rows.loc[rows["aic"].idxmin(), ["log_smoothing", "aic"]],
            "o",
            color=colour(index),
            markersize=9,
        )
    ax.set(xlabel="log smoothing", ylabel="AIC")
    ax.ticklabel_format(useOffset=False)
    ax.legend(frameon=False, fontsize="small")
    return ax
