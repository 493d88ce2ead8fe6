"""Reading a panel for the non-parametric estimator, stratum by stratum."""

from collections.abc import Hashable
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import column
from pymc_ms.data._histories import Hidden, read_histories
from pymc_ms.data._observations import Histories
from pymc_ms.data._possible import check_possible
from pymc_ms.data._rows import PanelData
from pymc_ms.errors import DataError, DataWarning, ModelError
from pymc_ms.graph import StateGraph
from pymc_ms.nonparametric._chain import Chain, bin_ends
from pymc_ms.nonparametric._watched import Watched, is_watched

#: Bins times squared states. The working memory is about 100 bytes for each.
_LARGEST = 50_000_000


class Stratum(NamedTuple):
    """Some subjects, and the proportion in each state among the first of them to be followed."""

    label: Hashable
    chain: Chain | Watched
    weights: NDArray
    first_states: NDArray


def read_strata(
    graph: StateGraph, panel: PanelData, name: Hashable, refuse_exact: bool
) -> list[Stratum]:
    """With no ``name``, all subjects are one stratum."""
    histories = read_histories(panel, graph, Hidden())
    check_possible(panel, graph, histories)
    if (has_cycle := not nx.is_directed_acyclic_graph(graph.digraph)) and not is_watched(
        graph, histories
    ):
        cycle = [graph.labels[source] for source, _ in nx.find_cycle(graph.digraph)]
        raise ModelError(
            f"The graph has a cycle, through {listing(cycle)}. Visits cannot tell how often it was "
            "gone round, so there is no non-parametric estimate. Merge those states, or use "
            "ms.Model with Piecewise or PSpline hazards. If every move was seen, say so with "
            "obstype='continuous'."
        )
    if refuse_exact and any(seen.jump_from for seen in histories.observations):
        raise ModelError(
            "The latent Poisson algorithm takes no exact times. Use method='multinomial'."
        )
    codes, labels = np.zeros(len(panel.subjects), int), ["all"]
    if name is not None:
        codes, labels = pd.factorize(
            column(panel.rows.iloc[panel.bounds[:-1]], name, "strata"), sort=True
        )
        values = panel.rows[name].iloc[histories.rows[histories.starts_gap]]
        distinct = values.groupby(histories.subject_of[histories.starts_gap]).nunique()
        if changing := int((distinct > 1).sum()):
            warn(
                f"{show(name)} changes during the follow-up of {count(changing, 'subject')}, who "
                "stay in the strata of their first rows. To follow the change, make it a state.",
                DataWarning,
            )
    strata = []
    for code, label in enumerate(labels):
        chosen = (codes == code) & (panel.weights > 0)
        kept = chosen[histories.subject_of]
        bounds = np.r_[0, np.cumsum(np.diff(histories.bounds)[chosen])]
        own = Histories(
            histories.observations,
            bounds,
            histories.times[kept],
            histories.codes[kept],
            histories.rows[kept],
        )
        if not (own.starts_gap & ~own.before_entry).any():
            raise DataError(
                f"No subject in the stratum {show(label)} has two rows, so no move could be seen."
            )
        edges = bin_ends(graph, own)
        if len(edges) * len(graph.labels) ** 2 > _LARGEST:
            raise DataError(
                f"{len(edges):,} distinct times are too many for this graph. Round the times."
            )
        weights = panel.weights[chosen]
        chain = Watched(graph, own) if has_cycle else Chain(graph, own, edges)
        strata.append(Stratum(label, chain, weights, _first_states(graph, own, weights)))
    return strata


def _first_states(graph: StateGraph, histories: Histories, weights: NDArray) -> NDArray:
    first = histories.bounds[:-1]
    earliest = histories.times[first] == histories.times[first].min()
    table = np.array(
        [
            [(s in seen.states) / len(seen.states) for s in sorted(graph.states)]
            for seen in histories.observations
        ]
    )
    return np.average(table[histories.codes[first[earliest]]], axis=0, weights=weights[earliest])
