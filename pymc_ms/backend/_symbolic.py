"""The kernel's parameters as a PyTensor graph of the coefficients."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_ms.backend._op import as_data
from pymc_ms.design._design import Design
from pymc_ms.errors import ModelError
from pymc_ms.families._outcome import LOGIT
from pymc_ms.kernels._packing import NEVER, NO_RATE
from pymc_ms.likelihood._evaluator import Evaluator
from pymc_ms.likelihood._imputing import Completed

_NEVER = np.float64(NEVER)


def symbolic_design(name: str, design: Design, searched: Any, coefficients: Any) -> Any:
    """By period and slot, as `Design.parameters` gives them from all or the searched ones."""
    selection = design.linear.selection()
    weights = pt.as_tensor(selection[:, :-1].copy()) @ searched + selection[:, -1]
    columns = as_data(f"{name}_design", design.linear.columns)
    parameters = columns @ weights.reshape(design.linear.shape)
    for index, group in enumerate(design.groups if coefficients is not None else ()):
        places = group.block.indices[np.maximum(design.group_codes[index], 0)]
        by_period = coefficients[as_data(f"{name}_group_{index}", places)]
        by_period *= as_data(f"{name}_term_{index}", design.group_values[index])
        parameters += by_period[:, None] * np.isin(np.arange(len(design.predictors)), group.slots)
    return parameters


def symbolic_parameters(name: str, evaluator: Evaluator, searched: Any, coefficients: Any) -> Any:
    """The same for the fitted subjects, with a user's tensors in their slots."""
    design, subject = evaluator.design, evaluator.subject
    parameters = symbolic_design(name, design, searched, coefficients)
    for part in design.parts:
        if part.tensor is not None:
            value, link = pt.as_tensor(part.tensor[0]).astype("float64"), part.tensor[1]
            size = len(evaluator.weights)
            if value.ndim > 1 or (value.ndim and value.type.shape[0] not in (None, 1, size)):
                raise ModelError(
                    f"{part.name}: a tensor must be a scalar, or have one value for each of the "
                    f"{size} subjects, in the order of panel.subjects. Its shape is "
                    f"{value.type.shape}."
                )
            if value.ndim:
                value = (
                    value[0] if value.type.shape == (1,) else pt.specify_shape(value, size)[subject]
                )
            parameters = pt.set_subtensor(
                parameters[:, part.slot],
                pt.log(value) - pt.log1p(-value)
                if link == LOGIT
                else pt.log(value)
                if link
                else value,
            )
    return parameters


def symbolic_emissions(name: str, design: Design, parameters: Any) -> Any:
    """The kernel's wider matrix, as `Emitter.extend` gives it."""
    emitter, seen = design.emitter, design.covariates.seen
    if emitter is None or seen is None:
        return parameters
    signs, nothing = emitter.signs, pt.zeros_like(parameters[:, 0])
    by_value = []
    for state in range(signs.n_states if signs.markers else 0):
        is_impossible, total = np.zeros(len(seen.values), bool), nothing
        for place, column in enumerate(signs.columns):
            rows = np.flatnonzero(~np.isnan(seen.values[:, place]))
            lacking = ~np.isnan(seen.values[:, place])
            for index, (marker, slots) in enumerate(zip(signs.markers, emitter.slots, strict=True)):
                if (marker.column, marker.state) == (column, state):
                    rows = rows[marker.outcome.supports(seen.values[rows, place])]
                    at = as_data(f"{name}_rows_{index}", rows)
                    values = as_data(f"{name}_values_{index}", seen.values[rows, place])
                    logs = marker.outcome.symbolic(
                        values, [parameters[:, slot][at] for slot in slots]
                    )
                    total, lacking[rows] = (
                        pt.inc_subtensor(total[at], pt.maximum(logs, _NEVER)),
                        False,
                    )
            is_impossible |= lacking
        by_value.append(total + as_data(f"{name}_never_{state}", NEVER * is_impossible))
    by_prompt, by_watch = [nothing + _NEVER] * (signs.n_states * bool(emitter.rate_slots)), []
    for state, slot in emitter.rate_slots.items():
        by_prompt[state] = pt.set_subtensor(nothing[1:], parameters[:-1, slot])
        by_watch.append(
            pt.switch(parameters[:, emitter.width - 1] > 0, parameters[:, slot], NO_RATE)
        )
    return pt.concatenate(
        [parameters, pt.stack([*by_value, *by_prompt, *by_watch], axis=1)], axis=1
    )


def symbolic_total(name: str, completed: Completed, parameters: Any, loglik: Any) -> Any:
    """By real subject, from each copy's log-likelihood, as `Completed.terms` gives it."""
    imputer, (owner, _, values, log_weights, _) = completed.design.imputer, completed.copies
    assert imputer is not None
    first = parameters[as_data(f"{name}_first", completed.likelihood.first_period)]
    logs = loglik + as_data(f"{name}_log_weights", log_weights)
    for place, own in enumerate(imputer.columns):
        linked = [first[:, slot] for slot in own.slots]
        if own.levels is None:
            z = (as_data(f"{name}_imputed_{place}", values[:, place].copy()) - linked[0]) * pt.exp(
                -linked[1]
            )
            logs -= z**2 / 2 + linked[1] + np.log(2 * np.pi) / 2
        else:
            chosen = 1.0 * (values[:, [place]] == range(len(own.levels)))
            chances = pt.special.log_softmax(pt.stack([0 * linked[0], *linked], axis=1), axis=1)
            logs += (chances * as_data(f"{name}_imputed_{place}", chosen)).sum(axis=1)
    counts = np.bincount(owner)
    ranks = np.arange(counts.max())
    places = np.where(
        ranks < counts[:, None], (counts.cumsum() - counts)[:, None] + ranks, len(owner)
    )
    table = pt.concatenate([pt.maximum(logs, np.float64(-1e300)), np.array([-1e300])])[
        as_data(f"{name}_copies", places)
    ]
    top = disconnected_grad(table.max(axis=1))
    return top + pt.log(pt.exp(table - top[:, None]).sum(axis=1))
