"""The kernel's parameters as a PyTensor graph of the coefficients."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_ms.backend._op import as_data
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError


def symbolic_design(name: str, design: Design, searched: Any, coefficients: Any) -> Any:
    """By period and slot, as `Design.parameters` gives them from all or the searched ones."""
    selection = design.linear.selection()
    weights = pt.as_tensor(selection[:, :-1].copy()) @ searched + selection[:, -1]
    columns = as_data(f"{name}_design", design.linear.columns)
    parameters = columns @ weights.reshape(design.linear.shape)
    for index, group in enumerate(design.groups if coefficients is not None else ()):
        places = group.block.indices[np.maximum(design.group_codes[index], 0)]
        by_period = coefficients[as_data(f"{name}_group_{index}", places)]
        parameters += by_period[:, None] * np.isin(np.arange(len(design.predictors)), group.slots)
    return parameters


def symbolic_parameters(name: str, study: Study, searched: Any, coefficients: Any) -> Any:
    """The same for the fitted subjects, with a user's tensors in their slots."""
    design, subject = study.design, study.design.covariates.subject
    parameters = symbolic_design(name, design, searched, coefficients)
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
