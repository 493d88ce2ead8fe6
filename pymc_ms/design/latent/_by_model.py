"""Missing values as their own model has them, given the other covariates and no outcome."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.data._columns import column_like
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._design import Design
from pymc_ms.design._study import Mixture, Study
from pymc_ms.design.coefficients._kinds import IMPUTE
from pymc_ms.design.latent._nodes import USUAL_SIZE, Copies, Nodes

#: The nodes for each number, where a row lacks at most one.
_SIZE = 15


class ByModel:
    """Copies of the rows of a frame, with nodes that suit coefficients near ``anchor``."""

    def __init__(self, design: Design, frame: pd.DataFrame, anchor: NDArray) -> None:
        assert design.imputer is not None
        self._imputer, self._given, self._design = design.imputer, frame, design
        values = self._imputer.read(frame)
        nodes = Nodes(self._imputer, values, frame.index)

        def log_density(copies: Copies) -> NDArray:
            self._take(copies)
            return self._log_density(anchor)

        is_single = np.isnan(values[:, self._imputer.numbers]).sum(axis=1).max() < 2
        proposal = nodes.adapted(nodes.proposal(), log_density)
        self._take(nodes.place(proposal, _SIZE if is_single else USUAL_SIZE))

    def shares(self, coefficients: NDArray) -> NDArray:
        """Each copy's share of its row."""
        return self.copies.total(self._log_density(coefficients))[1]

    def _take(self, copies: Copies) -> None:
        self.copies, self.frame = copies, self._given.iloc[copies.owner].copy()
        for name, values in self._imputer.written(copies.values).items():
            self.frame[column_like(self.frame, name) or name] = values
        self._design = self._design.on(Covariates.of_profiles(self.frame, [IMPUTE]))

    def _log_density(self, coefficients: NDArray) -> NDArray:
        parameters = self._design.parameters(coefficients)
        return self._imputer.log_density(parameters, self.copies.values)[0]


def by_model(study: Study, coefficients: NDArray | None = None) -> Study:
    """A study as a mixture of completed copies; by default, as the known values are spread."""
    if not study.is_incomplete:
        return study
    if coefficients is None:
        coefficients = study.scaling.uncentre(study.scaling.start())
    baseline = study.design.covariates.baseline.set_axis(study.panel.subjects)
    own = ByModel(study.design, baseline, coefficients)
    return study.completed(own.copies).mixed(Mixture(own.copies.owner, own.shares(coefficients)))
