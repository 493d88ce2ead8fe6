"""Figures of checks of fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_ms.plots._style import GREY, colour, one_axes, panels, returned, text


def plot_counts(table: pd.DataFrame, title: str, ax: Any) -> Any:
    """Observed against expected counts, a line for each cell."""
    ax, places = one_axes(ax, 6.5, 1.4 + 0.24 * len(table)), np.arange(len(table))
    label = "{}, gap {}: {} → {}" if "gap" in table.index.names else "{}: {}"
    if "lower" in table:
        ax.hlines(
            places,
            table["lower"],
            table["upper"],
            color=colour(0),
            alpha=0.35,
            linewidth=6,
            label="95% limits",
        )
    ax.plot(
        table["expected"],
        places,
        "|",
        color=colour(0),
        markersize=12,
        markeredgewidth=2,
        label="expected",
    )
    ax.plot(table["observed"], places, "o", color="black", markersize=4.5, label="observed")
    ax.set_yticks(
        places,
        [text(label.format(*cell)) for cell in table.index],
        fontsize="small",
    )
    ax.set(xlabel="count", ylim=(max(len(table), 1) - 0.5, -0.5), title=title)
    if table["expected"].max() > 20 * max(table["expected"].median(), 1):
        ax.set_xscale("symlog", linthresh=10)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_prevalence(table: pd.DataFrame, time_label: str, ax: Any) -> Any:
    """The proportion last seen in each state, against the expected proportion with its limits."""
    ax = one_axes(ax)
    for index, (state, rows) in enumerate(table.reset_index().groupby("state", sort=False)):
        ax.plot(rows["time"], rows["expected"], color=colour(index), label=text(state))
        ax.fill_between(
            rows["time"], rows["lower"], rows["upper"], color=colour(index), alpha=0.18, linewidth=0
        )
        ax.plot(rows["time"], rows["observed"], "o", color=colour(index), markersize=4)
    ax.set(xlabel=text(time_label), ylabel="proportion last seen in the state")
    ax.legend(
        frameon=False,
        fontsize="small",
        title="dots: observed; lines: expected",
        title_fontsize="small",
    )
    return ax


def plot_survival(table: pd.DataFrame, time_label: str, ax: Any) -> Any:
    """Kaplan–Meier curves and fitted survival, a panel for each group."""
    groups = list(table.groupby("first_state", sort=False))
    shared = len(groups) == 1 or (ax is not None and np.size(ax) == 1)
    axes = [one_axes(ax)] if shared else panels(ax, len(groups), sharey=True)
    for index, (name, rows) in enumerate(groups):
        panel = axes[0 if shared else index]
        suffix = text(f", from {name}") * (shared and len(groups) > 1)
        panel.fill_between(
            rows["time"],
            rows["lower"],
            rows["upper"],
            step="post",
            color=GREY,
            alpha=0.18,
            linewidth=0,
        )
        panel.step(
            rows["time"],
            rows["kaplan_meier"],
            where="post",
            color=GREY,
            label="Kaplan–Meier" if shared <= (not index) else None,
        )
        panel.plot(
            rows["time"],
            rows["fitted"],
            color=colour(index * shared),
            linewidth=2,
            label=f"fitted{suffix}",
        )
        panel.set(
            xlabel=text(f"{time_label} since the first row"),
            ylim=(0, 1.02),
            title="" if shared else text(f"first seen in {name}"),
        )
    axes[0].set_ylabel("survival")
    axes[0].legend(frameon=False, fontsize="small")
    return returned(axes)


def plot_influence(table: pd.DataFrame, ax: Any) -> Any:
    """A bar for each subject, with the coefficient that it moves most."""
    ax, places = one_axes(ax, 7.0, 1.2 + 0.3 * len(table)), np.arange(len(table))
    bars = ax.barh(places, table["distance"], color=colour(5))
    ax.bar_label(bars, [text(name) for name in table["coefficient"]], padding=3, fontsize="x-small")
    ax.set_yticks(places, [text(subject) for subject in table.index])
    ax.set(
        xlabel="move of the estimates without the subject, in standard deviations",
        ylabel=text(table.index.name or "subject"),
    )
    ax.set(xlim=(0, 1.6 * table["distance"].max()), ylim=(len(table) - 0.5, -0.5))
    return ax


def plot_residuals(table: pd.DataFrame, ax: Any) -> Any:
    """Each outcome's residuals against the quantiles of the standard normal distribution."""
    ax = one_axes(ax, 4.5, 4.5)
    for index, (name, own) in enumerate(table.groupby("outcome", sort=False)["residual"]):
        expected = ndtri((np.arange(len(own)) + 0.5) / len(own))
        ax.plot(expected, np.sort(own), ".", markersize=3, color=colour(index), label=text(name))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.set(xlabel="standard normal quantile", ylabel="residual")
    ax.legend(frameon=False, fontsize="small", markerscale=3)
    return ax
