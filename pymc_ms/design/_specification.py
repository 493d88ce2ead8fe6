"""`Specification`: all that a user says of a model, apart from its data and its priors."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np

from pymc_ms._arguments import check_count
from pymc_ms.data._histories import Hidden
from pymc_ms.design._options import Logit, Options, hidden_of, read_logits
from pymc_ms.design._parameters import formulas_of
from pymc_ms.design.coefficients._kinds import IMPUTE
from pymc_ms.design.hidden._signs import Signs, read_signs
from pymc_ms.design.latent._imputed import check_impute
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family, FamilyData, family_data
from pymc_ms.families._outcome import Outcome
from pymc_ms.graph import StateGraph, States

Transitions: TypeAlias = Mapping[tuple[Hashable, Hashable], Family] | nx.DiGraph
#: By column and state.
Outcomes: TypeAlias = Mapping[Hashable, Mapping[Hashable, Outcome]] | None


class Specification(NamedTuple):
    """The graph, a family for each of its edges, the log odds, and the other options."""

    graph: StateGraph
    families: list[FamilyData]
    logits: list[Logit]
    options: Options
    signs: Signs = Signs()

    @classmethod
    def read(cls, transitions: object, options: Options) -> "Specification":
        """From the arguments of `Model`, which are checked."""
        graph, families = _read_transitions(transitions)
        logits = read_logits(options, graph, graph.states - graph.absorbing)
        return cls(graph, families, logits, options, read_signs(options, graph)).checked()

    def checked(self) -> "Specification":
        """Itself, unless an option has a value that it cannot have."""
        _check_arguments(self.options)
        return self

    @property
    def formulas(self) -> list[tuple[str, str]]:
        """Every formula, with its use."""
        given = formulas_of(self.families, self.logits) + [own[:2] for own in self.signs.formulas]
        return given + [(f"`{name}` + {own}", IMPUTE) for name, own in self.impute.items()]

    @property
    def impute(self) -> Mapping[Hashable, str]:
        """The formula of each covariate that may be missing."""
        return self.options.impute or {}

    @property
    def hidden(self) -> Hidden:
        """The misreadings, the first states that have probabilities, and what states emit."""
        hidden, signs = hidden_of(self.logits), self.signs
        return (
            hidden._replace(emitting=signs.states, emissions=signs.emissions) if signs else hidden
        )

    def starting_in(self, states: States) -> "Specification":
        """With ``initial="estimate"`` standing for just these first states."""
        return self._replace(logits=read_logits(self.options, self.graph, states))

    def with_options(self, **options: Any) -> "Specification":
        """With some options that play no part in the log odds replaced."""
        return self._replace(options=self.options._replace(**options))


def _read_transitions(transitions: object) -> tuple[StateGraph, list[FamilyData]]:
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
        if not isinstance(family, Family):
            is_class = isinstance(family, type) and issubclass(family, Family)
            hint = f"{family.__name__}(), with its brackets" if is_class else "ms.Weibull()"
            raise ModelError(
                f"The transition {name} needs a family such as {hint}; got {family!r}."
            )
    return graph, [family_data(family) for family in transitions.values()]


def _check_arguments(options: Options) -> None:
    tol = options.tol
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise ModelError(f"tol= must be a positive number, such as 1e-3; got {tol!r}.")
    check_count(options.threads, "threads")
    check_impute(options.impute)
    if not isinstance(options.advance, bool | np.bool_):
        raise ModelError(
            f"advance= is True or False in a Model, not {options.advance!r}. Slopes, as in "
            "advance={'age': 1}, are an option of predictions."
        )
    if options.missing not in (None, "raise", "drop", "keep", "carry"):
        raise ModelError(
            f"missing= is 'raise', 'drop', 'keep' or 'carry', not {options.missing!r}."
        )
