"""The coefficients of a model, and the linear map from them to the kernel's parameters.

The first `Design.n_searched` coefficients are those that a search moves. The rest are the
splines' smoothing, the spreads of the random effects, and those effects. A vector may leave
those out, and the effects are then 0.
"""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._linear import Linear, Predictor
from pymc_ms.design._options import Options
from pymc_ms.design._parameters import ParameterDesign, ParameterLayout
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import (
    CORRELATION,
    IMPUTE,
    KINDS,
    OUTCOME,
    RATIO,
    READING,
    SD,
    SMOOTHING,
    SPLINE,
    VISIT,
)
from pymc_ms.design.coefficients._names import constrain
from pymc_ms.design.formulas._parsing import INTERCEPT, check_rank
from pymc_ms.design.latent._groups import Given, Group, make_groups, root_rows, spreads_of
from pymc_ms.errors import DataWarning, ModelError
from pymc_ms.families._pspline import PSpline
from pymc_ms.kernels._packing import NONE


class Spline(NamedTuple):
    """A free block whose penalty is ½·smoothing·αᵀ·penalty·α."""

    block: Block
    order: int
    #: The name of the free coefficient that is the log smoothing, or its fixed value.
    log_smoothing: str | float

    @property
    def penalty(self) -> NDArray:
        differences = np.diff(np.eye(len(self.block.terms)), self.order, axis=0)
        return differences.T @ differences


class Design:
    """Names, blocks and predictors, after ``fix`` and ``tie`` are applied."""

    def __init__(
        self,
        layout: ParameterLayout,
        covariates: Covariates,
        options: Options,
        subject: object,
        check: bool,
    ) -> None:
        self.process = layout.process
        self.hazards = layout.process.hazards
        self.parts, self.emitter, self.imputer = layout.parts, layout.emitter, layout.imputer
        #: The process with what is seen of its hidden states, which the likelihood follows.
        self.seen_process = self.emitter.process(self.process) if self.emitter else self.process
        smoothings = {p.name: _smoothing_of(p) for p in self.parts if self._learns(p)}
        self._spreads = spreads_of(self.parts)
        named = [*self.parts, *smoothings.values(), *self._spreads]
        names = [name for part in named for name in part.names]
        implied = self._implied_ties(named, subject)
        #: Every coefficient, mapped to the free one that it equals or to its fixed value.
        self.constraints = constrain(names, options.fix, options.tie, implied)
        self.names = [name for name, equal in self.constraints.items() if equal == name]
        self._position = {name: index for index, name in enumerate(self.names)}
        self.blocks = [self._block(part) for part in named]
        self.n_searched = sum(len(block.terms) for block in self.blocks[: len(self.parts)])
        self._check_ties(named)
        self.splines = [
            self._spline(block, smoothings.get(block.name))
            for block in self.blocks
            if block.role == SPLINE and block.terms
        ]
        #: The number of coefficients before the first random effect.
        self.n_leading = len(self.names)
        self.groups = make_groups(self.parts, self.constraints, covariates, self.n_leading)
        self.blocks += [group.block for group in self.groups]
        self.names += [f"{g.block.name}[{term}]" for g in self.groups for term in g.block.terms]
        self.attach(covariates, check)
        #: By standard deviation, the spread of the term that its effects multiply.
        self.term_sizes = {
            group.sd: _size_of(values[covariates.in_use[group.term[1]]])
            for group, values in zip(self.groups, self.group_values, strict=True)
        }
        if check:
            _warn_about_time(self.parts, covariates)

    def on(self, covariates: Covariates) -> "Design":
        """The same coefficients for other data, in which a group may be new."""
        design, covariates.codings = copy.copy(self), self.covariates.codings
        covariates.advancing, covariates.grows = self.covariates.advancing, self.covariates.grows
        design.attach(covariates, check=False)
        return design

    def marginal(self) -> "Design":
        """For a search that integrates the random effects out, and so moves their spreads."""
        design, size = copy.copy(self), len(self.parts)
        later = [b for role in (SD, CORRELATION, SMOOTHING) for b in self.blocks if b.role == role]
        design.names, design.blocks = self.names[: self.n_searched], self.blocks[:size]
        for block in later:
            indices = len(design.names) + np.arange(len(block.terms))
            design.names += [self.names[index] for index in block.indices]
            design.blocks.append(block._replace(indices=indices))
            design.n_searched += len(indices) * (block.role != SMOOTHING)
        design.parts = [*self.parts, *self._spreads]
        design.groups, design.group_codes, design.group_values = [], [], []
        return design

    def with_new_levels(self, forgotten: object = None) -> "Design":
        """With a coefficient, after all the others, for the effect of each group that is new.

        All the levels of the column ``forgotten`` count as new.
        """
        design = copy.copy(self)
        design.names, design.groups = list(self.names), []
        for group, codes in zip(self.groups, self.group_codes, strict=True):
            kept = len(group.levels) * (group.column != forgotten)
            new = self.labels_of(group)[(codes < 0) | (not kept)].dropna().unique()
            indices = np.r_[group.block.indices[:kept], len(design.names) + np.arange(len(new))]
            design.names += [f"{group.block.name}[{level}]" for level in new]
            levels = pd.Index([*group.levels[:kept], *new], dtype=object)
            block = group.block._replace(terms=list(map(str, levels)), indices=indices)
            design.groups.append(group._replace(block=block, levels=levels))
        return design.on(self.covariates)

    def branches(self, edge: int) -> bool:
        """Whether the state that an edge leaves is modelled with ``branching=``."""
        graph = self.process.graph
        return self.hazards[graph.exits[graph.edges[edge][0]][0]].logit_slot is not None

    def position(self, name: str) -> int:
        """Where a free coefficient stands."""
        return self.names.index(name)

    def parameters(self, coefficients: NDArray) -> NDArray:
        """The kernel's parameters, by period and slot. A new group's effect is 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            out = self.linear.apply(coefficients)
        for group, codes, values in self._random(len(coefficients)):
            effects = np.append(coefficients[group.block.indices], 0)[codes]
            out[:, group.slots] += (effects * values)[:, None]
        return out

    def root(self, coefficients: NDArray) -> NDArray:
        """L, by `groups`, such that the effects of a level have the covariance L·Lᵀ."""

        def value_of(given: Given) -> float:
            return coefficients[self.position(given)] if isinstance(given, str) else given

        root = np.zeros((len(self.groups),) * 2, coefficients.dtype)
        for line, row in zip(root, root_rows(self.groups, value_of), strict=True):
            line[list(row)] = list(row.values())
        return root

    def parameters_with_new_groups(self, coefficients: NDArray, seed: int | None) -> NDArray:
        """With a seed, a new group gets random effects: the same for all its rows.

        Or the coefficients are followed by a standardised value for each of `groups`, which all
        new levels then take.
        """
        parameters, given = self.parameters(coefficients), coefficients[len(self.names) :]
        if not (seed is not None or len(given)) or all((c >= 0).all() for c in self.group_codes):
            return parameters
        rng, standard = np.random.default_rng(seed), []
        for index, group in enumerate(self.groups):
            which = pd.factorize(self.labels_of(group), use_na_sentinel=False)[0]
            own = (
                given[index] + 0 * which if len(given) else rng.normal(size=which.max() + 1)[which]
            )
            standard.append(own)
        effects = self.root(coefficients) @ np.array(standard)
        for (group, codes, values), own in zip(self._random(math.inf), effects, strict=True):
            parameters[:, group.slots] += (own * values * (codes < 0))[:, None]
        return parameters

    def pull_back(self, by_parameters: NDArray, weights: NDArray, size: int) -> NDArray:
        """The gradient by ``size`` coefficients, with each period counted ``weights`` times."""
        gradient = np.zeros(size)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient[: self.n_searched] = self.linear.pull_back(by_parameters, weights)
            for group, codes, values in self._random(size):
                by_period = weights * values * by_parameters[:, group.slots].sum(axis=1)
                by_level = np.bincount(codes + 1, by_period, len(group.levels) + 1)
                gradient[group.block.indices] = by_level[1:]
        return gradient

    def scores(self, by_parameters: NDArray, subject: NDArray) -> NDArray:
        """Each subject's gradient by the searched coefficients, given that of each period."""
        by_period = np.zeros((self.n_searched, len(by_parameters)))
        for by_slot, (_, matrix, indices) in zip(by_parameters.T, self.predictors, strict=True):
            by_period[indices] += by_slot * matrix.T
        return np.add.reduceat(by_period, np.flatnonzero(np.diff(subject, prepend=-1)), axis=1).T

    def _random(self, size: float) -> list[tuple[Group, NDArray, NDArray]]:
        """Each group with its codes and values, if so many coefficients have the effects."""
        each = zip(self.groups, self.group_codes, self.group_values, strict=True)
        return list(each) if size > self.n_leading else []

    def attach(self, covariates: Covariates, check: bool) -> None:
        self.covariates, sharers = covariates, Counter(self.constraints.values())
        self.predictors: list[Predictor] = []
        #: The same with advancing covariates held at their rows, on which scaling is based.
        self.held: list[Predictor] = []
        growths: list[tuple[ParameterDesign, NDArray]] = []
        for part in self.parts:
            matrices = part.matrices(covariates)
            own = [self._predictor(part, matrix) for matrix in matrices]
            self.held += own
            if check:
                self._check_rank(part, matrices, sharers)
            if part.growth is not None:
                matrices, time_effects = part.growth.expand(covariates, matrices)
                own = [self._predictor(part, matrix) for matrix in matrices]
                growths += [(part, matrix) for matrix in time_effects]
            self.predictors += own
        self.predictors += [self._predictor(part, matrix) for part, matrix in growths]
        self.held += [self._predictor(part, np.zeros_like(matrix)) for part, matrix in growths]
        if self.emitter is not None:
            size = len(covariates.subject)
            data = self.emitter.data(covariates.seen, size).T
            constant = [Predictor(own, np.empty((size, 0)), np.empty(0, np.int64)) for own in data]
            self.predictors += constant
            self.held += constant
        self.linear = Linear(self.predictors, self.n_searched)
        #: For each group, the level of each period; NONE for a new one.
        self.group_codes = [
            group.levels.get_indexer(self.labels_of(group, check)) for group in self.groups
        ]
        self.group_values = [group.values(covariates) for group in self.groups]

    def labels_of(self, group: Group, complete: bool = False) -> pd.Series:
        """By period. A profile need not name a group that acts only on what is seen of a state."""
        if group.column not in self.covariates.rows and set(group.slots) <= self.seen_slots:
            return pd.Series(np.full(len(self.covariates.subject), np.nan))
        return self.covariates.column(group.column, group.block.name, complete)

    @property
    def seen_slots(self) -> set[int]:
        """Those of outcomes, visits and missing covariates, which no state's chance depends on."""
        data = range(self.emitter.first, self.emitter.width) if self.emitter else ()
        return {part.slot for part in self.parts if part.role in (OUTCOME, VISIT, IMPUTE)}.union(
            data
        )

    def weights_of(self, slot: int) -> NDArray:
        """How much each period counts in a slot's mean. An outcome's needs a value to count."""
        covariates, emitter = self.covariates, self.emitter
        if self.imputer and slot in self.imputer.slots:
            return covariates.in_use[IMPUTE] / covariates.in_use[IMPUTE].sum()
        if emitter is None or covariates.seen is None or slot not in self.seen_slots:
            return covariates.weights
        used = covariates.in_use[VISIT]
        for marker, slots in zip(emitter.signs.markers, emitter.slots, strict=True):
            if slot in slots:
                used = ~np.isnan(
                    covariates.seen.values[:, emitter.signs.columns.index(marker.column)]
                )
                used = used if used.any() else covariates.in_use[READING]
        return used / (used.sum() or 1)

    def _learns(self, part: ParameterDesign) -> bool:
        family = self.hazards[part.edge].family
        return part.role == SPLINE and family.is_a(PSpline) and "smoothing" not in family.settings

    def _implied_ties(self, parts: Sequence[ParameterDesign], subject: object) -> list[list[str]]:
        """An event has the same coefficients on all its transitions, and a subject one frailty."""
        ties: dict[tuple[str, ...], list[str]] = defaultdict(list)
        frailties = {part.name for part in self._spreads if part.groups[0].column == subject}
        for part in parts:
            if part.name in frailties and part.slot in self.seen_slots:
                shared = part.name.partition("~")[2] or part.name.rpartition(".log_")[2]
                ties["seen", shared, part.terms[0]] += part.names
        for part in (part for part in parts if part.edge != NONE):
            event = self.hazards[part.edge].family.event
            edge_name = self.process.graph.edge_names[part.edge]
            parameter = part.name.removeprefix(edge_name)
            for term, name in zip(part.terms, part.names, strict=True):
                if event is not None and parameter != ".logit":
                    ties[event.name, parameter, term].append(name)
                if part.name in frailties:
                    ties["", parameter, term].append(name)
        return [names for names in ties.values() if len(names) > 1]

    def _check_ties(self, parts: Sequence[ParameterDesign]) -> None:
        kinds = {
            name: (part.role, *(own.column for own in part.groups))
            if KINDS[part.role].is_hyperparameter
            else KINDS[part.role].is_latent
            for part in parts
            for name in part.names
        }
        for name, equal in self.constraints.items():
            if isinstance(equal, str) and kinds[name] != kinds[equal]:
                raise ModelError(
                    f"{show(name)} and {show(equal)} are of different kinds. Untie them."
                )

    def _spline(self, block: Block, smoothing: ParameterDesign | None) -> Spline:
        family = self.hazards[block.edge].family
        if len(block.terms) != family.settings["k"]:
            raise ModelError(f"Fix or tie all coefficients of {block.name}, or none of them.")
        if smoothing is None:
            return Spline(
                block, family.settings["order"], math.log(family.settings.get("smoothing", 1.0))
            )
        return Spline(block, family.settings["order"], self.constraints[smoothing.names[0]])

    def _block(self, part: ParameterDesign) -> Block:
        free = {
            term: self._position[name]
            for term, name in zip(part.terms, part.names, strict=True)
            if name in self._position
        }
        indices = np.array(list(free.values()), np.int64)
        return Block(part.name, part.edge, part.role, part.slot, list(free), indices)

    def _predictor(self, part: ParameterDesign, values: NDArray) -> Predictor:
        offset, is_vector = np.full(len(values), part.offset), values.strides[0] == 0
        columns: dict[int, NDArray] = {}
        for name, column in zip(part.names, values.T, strict=True):
            equal = self.constraints[name]
            if not isinstance(equal, str):
                offset += equal * column
            elif not is_vector or column[0]:
                columns[self._position[equal]] = columns.get(self._position[equal], 0.0) + column
        matrix = np.column_stack([np.empty((len(values), 0)), *columns.values()])
        return Predictor(offset, matrix, np.array(list(columns), np.int64))

    def _check_rank(
        self, part: ParameterDesign, matrices: list[NDArray], sharers: Counter[str | float]
    ) -> None:
        """Check the coefficients that only this block informs: those neither fixed nor tied."""
        values, *per_time = matrices
        if part.terms == [INTERCEPT] or values.strides[0] == 0:
            return
        own = np.array([sharers[name] == 1 for name in part.names], bool)
        used = self.covariates.in_use[part.use]
        n_steps = len(self.hazards[part.edge].steps) if part.role == RATIO else 0
        n_steps *= int(used.sum()) > len(part.terms) + 1  # fewer rows cannot tell
        for matrix in per_time[: len(per_time) - n_steps]:
            own &= ~matrix.any(axis=0)
        kept = [term for term, alone in zip(part.terms, own, strict=True) if alone]
        pieces = accumulate([values, *per_time[len(per_time) - n_steps :]])
        values = np.vstack([piece[used][:, own] for piece in pieces])
        has_level = any(
            sharers[name] == 1 and (other.role == SPLINE or name.endswith(f"[{INTERCEPT}]"))
            for other in self.parts
            if other.edge == part.edge and other.role != "branch"
            for name in other.names
        )
        if part.role == RATIO and has_level:
            kept, values = [INTERCEPT, *kept], np.column_stack([np.ones(len(values)), values])
        check_rank(values, kept, part.name)


def _smoothing_of(part: ParameterDesign) -> ParameterDesign:
    name = part.name.removesuffix(SPLINE) + "log_smoothing"
    return part._replace(name=name, role=SMOOTHING, terms=[INTERCEPT], tensor=None)


def _size_of(values: NDArray) -> float:
    """The step between two values, or else their standard deviation; 1 for a constant."""
    distinct = np.unique(values)
    return float(values.std() if len(distinct) > 2 else np.diff(distinct).sum() or 1.0)


def _warn_about_time(parts: Sequence[ParameterDesign], covariates: Covariates) -> None:
    if covariates.grows and not any(part.growth or part.time_steps for part in parts):
        warn(
            "advance=True changes nothing, since no covariate of a hazard advances. One does if it "
            "grows in step with time within every subject, as current age does and age at "
            "baseline does not.",
            DataWarning,
        )
    if not covariates.grows and (stepping := [part for part in parts if part.time_steps]):
        warn(
            f"{listing((part.name for part in stepping), 3)} has a step in the time column "
            f"{show(stepping[0].time_steps[0])}. A column is held from row to row, so the step "
            "acts only from each subject's next row. For one that acts at that very time, write "
            "it with t in ph=, as in ph='x + x:I(t >= 2)'.",
            DataWarning,
        )
