"""The likelihood of an acyclic model, written out for each type of history."""

import unicodedata
from collections import Counter
from itertools import islice

import networkx as nx

from pymc_ms._messages import count
from pymc_ms.data._observations import Observation, group_patterns
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError

_MOST_PATHS = 100
ESCAPES = {char: "\\" + char for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "-": "-{}",
    "[": "{[}",
    "]": "{]}",
    "`": r"\textasciigrave{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
#: A type of history: each state that is seen, and whether its entry is; and the possible last ones.
_Type = tuple[tuple[tuple[int, bool], ...], frozenset[int]]


def escape(label: object) -> str:
    """Text that any LaTeX engine sets as it is. A character that one may lack shows its code."""
    parts = []
    for char in str(label):
        base, *marks = list(unicodedata.normalize("NFD", char))
        if " " <= char <= "~":
            parts.append(ESCAPES.get(char, char))
        elif base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            parts.append(f"\\{_ACCENTS[marks[0]]}{{{base}}}")
        else:
            parts.append(" " if char.isspace() else f"{{[U+{ord(char):04X}]}}")
    return "".join(parts)


def _type_of(history: list[Observation]) -> _Type:
    seen: dict[int, bool] = {}
    for row in history:
        if len(row.states) == 1:
            seen.setdefault(min(row.states), bool(row.jump_from))
    return tuple(seen.items()), history[-1].states


def _term(path: list[int], seen: dict[int, bool], is_final: bool) -> str:
    """One path's integral over the times at which it enters its states."""
    integrals, factors, entry = [], [], "o"
    variables: list[str] = []
    for place, (before, state) in enumerate(zip(path, path[1:], strict=False), 1):
        earliest = f"b_{{{before + 1}}}" if before in seen else entry
        time = f"a_{{{state + 1}}}" if seen.get(state) else f"u_{{{state + 1}}}"
        if not seen.get(state):
            latest = next((f"a_{{{later + 1}}}" for later in path[place:] if later in seen), "c")
            integrals.append(rf"\int_{{{earliest}}}^{{{latest}}}")
            variables.insert(0, rf"\,d{time}")
        factors.append(f"q_{{{before + 1},{state + 1}}}({entry}, {time})")
        entry = time
    factors += [] if is_final else [f"S_{{{path[-1] + 1}}}({entry}, c)"]
    return " ".join([*integrals, r"\, ".join(factors) or "1", *variables])


def _formula(study: Study, kind: _Type, unseen: frozenset[int]) -> str:
    graph, seen = study.graph, dict(kind[0])
    open_graph = graph.digraph.subgraph(unseen | set(seen) | kind[1])
    start = kind[0][0][0]
    found = (
        p
        for end in sorted(kind[1])
        for p in ([[end]] if end == start else nx.all_simple_paths(open_graph, start, end))
    )
    paths = list(islice(found, 100 * _MOST_PATHS))
    if (
        len(paths) == 100 * _MOST_PATHS
        or len(paths := [p for p in paths if set(seen) <= set(p)]) > _MOST_PATHS
    ):
        raise ModelError(
            f"A history has over {_MOST_PATHS} possible paths, which is too many to write out."
        )
    terms = [_term(path, seen, path[-1] in graph.absorbing) for path in paths]
    return (
        "\\[ \\begin{array}{rl}\nL = & \\displaystyle "
        + " \\\\[2.5ex]\n+ & \\displaystyle ".join(terms)
        + "\n\\end{array} \\]"
    )


def _definitions(study: Study) -> list[str]:
    graph, hazards = study.graph, study.design.hazards
    states = ", ".join(f"{index + 1} = {escape(label)}" for index, label in enumerate(graph.labels))
    lines = [
        rf"\noindent The states are {states}. A subject enters its first state at time $o$, is "
        r"first seen in state $j$ at "
        r"$a_j$ and last at $b_j$, and is followed until $c$. For a state $i$ that was entered at "
        r"$s$, $h_{i,j}(s, t)$ is the hazard of the move to $j$ at time $t$, and $H_{i,j}(s, t)$ "
        r"is its integral from $s$ to $t$:",
        r"\begin{itemize}",
        *(
            rf"\item $h_{{{a + 1},{b + 1}}}$: {escape(repr(hazard.family))}"
            for (a, b), hazard in zip(graph.edges, hazards, strict=True)
        ),
        r"\end{itemize}",
        "The probability of staying, and the density of a move, are",
        r"\[ S_i(s, t) = \exp\Bigl(-\sum_j H_{i,j}(s, t)\Bigr), \qquad q_{i,j}(s, t) = h_{i,j}(s, "
        r"t)\, S_i(s, t). \]",
    ]
    if branching := sorted(
        {a + 1 for (a, _), h in zip(graph.edges, hazards, strict=True) if h.logit_slot is not None}
    ):
        lines += [
            rf"For $i \in \{{{', '.join(map(str, branching))}\}}$, with jump probabilities "
            rf"$\pi_{{i,j}}$, they are instead",
            r"\[ S_i(s, t) = \sum_j \pi_{i,j}\, e^{-H_{i,j}(s, t)}, \qquad q_{i,j}(s, t) = "
            r"\pi_{i,j}\, h_{i,j}(s, t)\, e^{-H_{i,j}(s, t)}. \]",
        ]
    return lines


def to_latex(study: Study) -> str:
    """Paragraphs and formulas that need no package."""
    graph, histories, process = study.graph, study.histories, study.design.process
    patterns, which = group_patterns(histories.codes, histories.bounds)
    rows = [[histories.observations[code] for code in pattern] for pattern in patterns]
    living = graph.states - graph.absorbing
    is_plain = all(
        len(r[0].states) == 1 and all(len(s.states) == 1 or s.states >= living for s in r[1:])
        for r in rows
    )
    if (
        not nx.is_directed_acyclic_graph(graph.digraph)
        or process.errors
        or study.specification.signs
        or process.initial
        or not is_plain
    ):
        raise ModelError(
            "to_latex() writes out acyclic models in which each row gives the true state, or says "
            "only that the subject is alive. For any other, see describe() and docs/method.md."
        )
    # A stay that is watched, or an exact state, leaves no room for unseen states.
    unseen = [frozenset().union(*(s.unseen for s in own if not s.conditions)) for own in rows]
    kinds = Counter((_type_of(rows[pattern]), unseen[pattern]) for pattern in which)
    lines = _definitions(study)
    for (kind, hidden), size in sorted(kinds.items(), key=lambda item: item[0][0][0]):
        names = ", ".join(
            escape(graph.labels[s]) + " (at its exact time)" * exact for s, exact in kind[0]
        )
        ending = ", then in an unknown state" * (len(kind[1]) > 1)
        lines += [
            "",
            rf"\noindent\textbf{{Seen in {names}{ending}}} ({count(size, 'subject')}):",
            _formula(study, kind, hidden),
        ]
    if any(seen.conditions for seen in histories.observations):
        lines += [
            "",
            r"\noindent With delayed entry, each $L$ is divided by the $L$ of the subject's first "
            r"row alone.",
        ]
    return "\n".join(lines) + "\n"
