"""Reading the transitions that a user gives."""

from collections.abc import Mapping

import networkx as nx

from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family, FamilyData, family_data
from pymc_ms.graph import StateGraph


def read_transitions(transitions: object) -> tuple[StateGraph, list[FamilyData]]:
    """The graph and each edge's family, from a mapping or a networkx graph."""
    if isinstance(transitions, nx.DiGraph) and not transitions.is_multigraph():
        transitions = {(a, b): family for a, b, family in transitions.edges(data="family")}
    if not isinstance(transitions, Mapping):
        raise ModelError(
            "The transitions must map (from, to) pairs to families, or be a networkx.DiGraph "
            f"with a 'family' on each edge; got {type(transitions).__name__}."
        )
    graph = StateGraph(transitions)
    for name, family in zip(graph.edge_names, transitions.values(), strict=True):
        if not isinstance(family, Family | FamilyData):
            is_class = isinstance(family, type) and issubclass(family, Family)
            hint = f"{family.__name__}(), with its brackets" if is_class else "ms.Weibull()"
            raise ModelError(
                f"The transition {name} needs a family such as {hint}; got {family!r}."
            )
    return graph, [family_data(f) if isinstance(f, Family) else f for f in transitions.values()]
