"""The kernel's parameters as a PyTensor graph of the coefficients."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_ms.backend._op import as_data
from pymc_ms.backend._variables import Variables
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError


def symbolic_parameters(name: str, study: Study, variables: Variables) -> Any:
    """By period and slot, as `Design.parameters` gives them."""
    design, subject = study.design, study.design.covariates.subject
    parameters = _linear_predictors(name, study, variables.searched)
    for index, (group, codes) in enumerate(zip(design.groups, design.group_codes, strict=True)):
        effects = next(variable for block, variable in variables.blocks if block is group.block)
        by_period = effects[as_data(f"{name}_group_{index}", np.maximum(codes, 0))]
        parameters += by_period[:, None] * np.isin(np.arange(len(design.predictors)), group.slots)
    for part in design.parts:
        if part.tensor is not None:
            value, is_positive = pt.as_tensor(part.tensor[0]).astype("float64"), part.tensor[1]
            size = len(study.weights)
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
                parameters[:, part.slot], pt.log(value) if is_positive else value
            )
    return parameters


def _linear_predictors(name: str, study: Study, coefficients: Any) -> Any:
    linear = study.design.linear
    selection = linear.selection()
    weights = pt.as_tensor(selection[:, :-1].copy()) @ coefficients + selection[:, -1]
    return as_data(f"{name}_design", linear.columns) @ weights.reshape(linear.shape)
