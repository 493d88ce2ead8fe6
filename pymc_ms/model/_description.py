"""A model's specification as text."""

from pymc_ms._messages import count
from pymc_ms.model._priors import GivenPrior, describe_priors
from pymc_ms.model._problem import Problem


class Text(str):
    """A string that a terminal or notebook shows as it reads, with no quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def headline(problem: Problem) -> str:
    """The size of a model."""
    sizes = (
        count(len(problem.graph.labels), "state"),
        count(len(problem.graph.edges), "transition"),
        count(len(problem.design.names), "free coefficient"),
        count(len(problem.weights), "subject"),
    )
    return ", ".join(sizes)


def describe(problem: Problem, priors: dict[int, GivenPrior]) -> Text:
    """Each transition's family, and each coefficient's prior or constraint."""
    design = problem.design
    prior_of = dict(
        zip(design.names, describe_priors(design, problem.scaling, priors), strict=True)
    )
    width = max(map(len, design.constraints), default=0)
    lines = [f"Multi-state model: {headline(problem)}; tol={problem.tol:g}", repr(problem.panel)]
    for edge, (edge_name, hazard) in enumerate(
        zip(problem.graph.edge_names, design.hazards, strict=True)
    ):
        lines += ["", f"{edge_name}: {hazard.family!r}"]
        prefixes = tuple(f"{block.name}[" for block in design.blocks if block.edge == edge)
        for name, equal in design.constraints.items():
            if name.startswith(prefixes):
                rule = f"~ {prior_of[name]}" if name in prior_of else f"= {equal}"
                lines.append(f"  {name:<{width}} {rule}")
    return Text("\n".join(lines))
