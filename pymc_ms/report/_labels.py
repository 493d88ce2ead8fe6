"""Readable names for transitions and terms."""

import re
from collections.abc import Hashable, Mapping

from pymc_ms.graph import StateGraph

Labels = Mapping[Hashable, str]


def transition_label(graph: StateGraph, edge: int, labels: Labels, arrow: str) -> str:
    """``labels`` may rename the pair, or either state."""
    pair = graph.pairs[edge]
    return labels.get(pair, arrow.join(str(labels.get(state, state)) for state in pair))


def term_label(term: str, labels: Labels) -> str:
    """``C(arm)[T.new]:age`` is ``arm: new × age``. ``labels`` may rename the term, or a column."""
    factors = []
    for factor in re.findall(r"(?:[^:(\[]|\([^)]*\)+|\[[^\]]*\]+)+", term):
        found = re.fullmatch(r"(.*?)\[(?:T\.)?(.*)\]", factor, re.DOTALL)
        name, level = found.groups() if found else (factor, None)
        name = re.sub(r"^C\(([^,]*).*\)$|^I\((.*)\)$", lambda own: own[1] or own[2], name).strip(
            "`"
        )
        factors.append(str(labels.get(name, name)) + ("" if level is None else f": {level}"))
    return labels.get(term, " × ".join(factors))
