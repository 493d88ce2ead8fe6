"""The state diagram, and subjects' timelines."""

from collections.abc import Sequence
from textwrap import wrap
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.patches import FancyArrowPatch
from numpy.typing import NDArray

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


def _curve(ends: NDArray, bend: float) -> NDArray:
    """21 points of the arc that matplotlib draws."""
    start, end = ends
    control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
    share = np.linspace(0, 1, 21)[:, None]
    return (1 - share) ** 2 * start + 2 * share * (1 - share) * control + share**2 * end


def _bend(corners: NDArray, sizes: NDArray, edge: tuple[int, int], has_reverse: bool) -> float:
    """The slightest bend that clears the other boxes, or else the one that crosses them least."""
    others = ~np.isin(np.arange(len(corners)), edge)

    def crossings(bend: float) -> int:
        distances = np.abs(_curve(corners[list(edge)], bend)[:, None] - corners[others])
        return int((distances < sizes[others] / 2 + 0.12).all(axis=2).sum())

    bends = [-0.18, -0.35, -0.55] if has_reverse else [0, -0.2, 0.2, -0.35, 0.35, -0.55, 0.55, -0.8]
    return min(bends, key=crossings)


def plot_graph(graph: StateGraph, notes: Sequence[str], ax: Any) -> Any:
    """Boxes and arrows, with a note on each arrow. Places are in inches."""
    names = [wrap(str(label), 16, break_long_words=False) or [""] for label in graph.labels]
    sizes = np.array([(0.085 * max(map(len, own)) + 0.15, 0.17 * len(own) + 0.15) for own in names])
    layout = _layout(graph)
    corners = np.array([layout[s] for s in range(len(names))]) * (sizes.max(axis=0) + [1.8, 1.4])
    bends = [_bend(corners, sizes, edge, edge[::-1] in graph.edges) for edge in graph.edges]
    curves = [_curve(corners[list(e)], bend) for e, bend in zip(graph.edges, bends, strict=True)]
    reached = np.vstack([corners - sizes / 2, corners + sizes / 2, *curves])
    low, high = reached.min(axis=0) - 0.4, reached.max(axis=0) + 0.3
    ax = one_axes(ax, *(high - low) * min(1, 16 / (high - low).max()))
    boxes = []
    for state, (x, y) in enumerate(corners):
        box = {
            "boxstyle": "round,pad=0.5",
            "edgecolor": colour(state),
            "linewidth": 2,
            "facecolor": "#E8E8E8" if state in graph.absorbing else "white",
        }
        name = ax.text(x, y, text("\n".join(names[state])), ha="center", va="center", bbox=box)
        boxes.append(name.get_bbox_patch())
    for (source, target), note, bend, curve in zip(graph.edges, notes, bends, curves, strict=True):
        ends = {"patchA": boxes[source], "patchB": boxes[target], "shrinkA": 3, "shrinkB": 3}
        ax.add_patch(
            FancyArrowPatch(
                tuple(corners[source]),
                tuple(corners[target]),
                arrowstyle="-|>",
                mutation_scale=14,
                color=GREY,
                connectionstyle=f"arc3,rad={bend}",
                zorder=4,
                **ends,
            )
        )
        middle = curve[10 if bend or curve[0, 1] == curve[-1, 1] else 8]
        ax.text(
            *middle,
            text(note),
            ha="center",
            va="center",
            fontsize="x-small",
            zorder=5,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
        )
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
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
