"""The state diagram, and subjects' timelines."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.patches import FancyArrowPatch

from pymc_ms.graph import StateGraph
from pymc_ms.plots._style import GREY, colour, one_axes, text


def _layout(graph: StateGraph) -> dict[int, tuple[float, float]]:
    """Living states from left to right by their distance from the start; absorbing ones below."""
    depth = nx.multi_source_dijkstra_path_length(graph.digraph, set(graph.initial))
    living = sorted(graph.states - graph.absorbing)
    columns: dict[int, list[int]] = {}
    for state in living:
        columns.setdefault(depth.get(state, 0), []).append(state)
    places = {
        s: (float(x), (len(own) - 1) / 2 - i)
        for x, own in columns.items()
        for i, s in enumerate(own)
    }
    width = max(columns)
    bottom = min(y for _, y in places.values()) - 1
    final = sorted(graph.absorbing)
    for index, state in enumerate(final):
        offset = index - (len(final) - 1) / 2
        places[state] = (
            (width / 2 + offset * max(width / len(final), 1), bottom) if width else (1.0, -offset)
        )
    return places


def plot_graph(graph: StateGraph, notes: Sequence[str], ax: Any) -> Any:
    """Boxes and arrows, with a note on each arrow."""
    places = _layout(graph)
    corners = np.array(list(places.values()))
    low, high = corners.min(axis=0) - 0.35, corners.max(axis=0) + 0.35
    overhang = max(0.018 * max(len(str(label)) for label in graph.labels) - 0.2, 0)
    low[0], high[0] = low[0] - overhang, high[0] + overhang
    ax = one_axes(ax, *np.minimum((high - low) * [2.4, 1.7], 16))
    boxes = {}
    for state, (x, y) in places.items():
        box = {
            "boxstyle": "round,pad=0.5",
            "edgecolor": colour(state),
            "linewidth": 2,
            "facecolor": "#E8E8E8" if state in graph.absorbing else "white",
        }
        boxes[state] = ax.text(
            x, y, text(graph.labels[state]), ha="center", va="center", bbox=box
        ).get_bbox_patch()
    for (source, target), note in zip(graph.edges, notes, strict=True):
        start, end = np.array(places[source]), np.array(places[target])
        detours = sum(np.linalg.norm(corners - point, axis=1) for point in (start, end))
        is_blocked = np.sum(detours < np.linalg.norm(end - start) + 0.02) > 2
        bend = -0.35 if is_blocked else -0.18 * ((target, source) in graph.edges)
        ends = {"patchA": boxes[source], "patchB": boxes[target], "shrinkA": 3, "shrinkB": 3}
        ax.add_patch(
            FancyArrowPatch(
                places[source],
                places[target],
                arrowstyle="-|>",
                mutation_scale=14,
                color=GREY,
                connectionstyle=f"arc3,rad={bend}",
                zorder=4,
                **ends,
            )
        )
        across = np.array([end[1] - start[1], start[0] - end[0]]) * [1.7 / 2.4, 2.4 / 1.7]
        middle = (
            start
            + (0.5 if bend or start[1] == end[1] else 0.42) * (end - start)
            + bend / 2 * across
        )
        ax.text(
            *middle,
            text(note),
            ha="center",
            va="center",
            fontsize="x-small",
            zorder=5,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
        )
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    return ax


def plot_timelines(rows: pd.DataFrame, states: Sequence[Any], exact: Sequence[Any], ax: Any) -> Any:
    """A line for each subject of rows of subject, time and state, with a mark at each row."""
    (subject, time, state), (line, subjects) = rows.columns, pd.factorize(rows.iloc[:, 0])
    ax, spans = one_axes(ax, 7.0, 1.3 + 0.19 * len(subjects)), rows[time].groupby(line)
    ax.hlines(range(len(subjects)), spans.min(), spans.max(), color="#BBBBBB", linewidth=0.8)
    for index, label in enumerate(states):
        if (own := rows[state].isin([label]).to_numpy()).any():
            marker = "X" if label in exact else "os^Dv<>p"[index % 8]
            ax.plot(
                rows[time][own],
                line[own],
                marker,
                color=colour(index),
                markersize=5.5,
                label=text(label),
            )
    ax.set_yticks(range(len(subjects)), [text(label) for label in subjects], fontsize="x-small")
    ax.set(xlabel=text(time), ylabel=text(subject), ylim=(len(subjects) - 0.5, -0.5))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
