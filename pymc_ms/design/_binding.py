"""Reading a panel against a specification: its histories, what is dropped, and its covariates."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

from pymc_ms._messages import silenced
from pymc_ms.data._histories import read_histories
from pymc_ms.data._observations import Histories
from pymc_ms.data._possible import check_possible
from pymc_ms.data._rows import PanelData
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._missing import LeftOut, drop_incomplete
from pymc_ms.design._needs import BY_START, ONWARDS, Needs
from pymc_ms.design._specification import Specification
from pymc_ms.errors import DataError, DataWarning

_REMEDIES = {
    BY_START: "A simulated path can read it there, so fill the values in.",
    ONWARDS: "A prediction can read it from there on. Fill the values in; missing='carry' in the "
    "Panel lets a subject's previous value hold.",
}


class BoundRows(NamedTuple):
    """A panel as a model reads it."""

    panel: PanelData
    histories: Histories
    #: What ``missing="drop"`` has left out of the likelihood, if anything.
    left_out: LeftOut | None

    @property
    def size(self) -> tuple[int, float]:
        """The number of subjects that count, and their total weight."""
        weights = self.panel.weights
        counted = weights[~self.left_out.subjects] if self.left_out else weights
        return len(counted), float(counted.sum())


class Binding:
    """Reads any panel for one specification."""

    def __init__(self, specification: Specification) -> None:
        self._specification, self._graph = specification, specification.graph
        graph, families, logits, _, signs = specification
        self.needs = Needs(graph, families, logits, signs, specification.impute)

    def histories(self, panel: PanelData, check: bool = False) -> Histories:
        """With ``check``, refuse rows that no path agrees with."""
        histories = read_histories(panel, self._graph, self._specification.hidden)
        if check:
            strict = histories
            if self._specification.signs:
                with silenced(DataWarning):  # they were given just now
                    strict = read_histories(panel, self._graph, self._specification.hidden, True)
            check_possible(panel, self._graph, strict)
        return histories

    def rows(self, panel: PanelData, histories: Histories, left_out: LeftOut | None) -> BoundRows:
        """``histories`` are those of the panel that ``left_out`` has left, if there is any."""
        if left_out is None:
            return BoundRows(panel, histories, None)
        initial = self._specification.hidden.initial
        return BoundRows(left_out.panel, left_out.apply(self._graph, histories, initial), left_out)

    def complete_rows(
        self,
        panel: PanelData,
        histories: Histories,
        advancing: Mapping[Hashable, float],
        whole_rows: bool = False,
    ) -> BoundRows:
        """What is left under ``missing="drop"``."""
        left_out = drop_incomplete(
            panel, histories, self.needs, self.histories, advancing, whole_rows
        )
        if left_out is not None and self._specification.signs:
            raise DataError(
                "missing='drop' cannot leave out follow-up under outcomes= or visit_rates=, since "
                "the state at which it resumes is hidden. Fill the covariates in, pass "
                "missing='carry' to the Model, or leave out those subjects."
            )
        if left_out is not None and self._specification.impute:
            raise DataError(
                "missing='drop' cannot leave out follow-up under impute=. Impute the other "
                "covariates that are missing too, or fill them in, as missing='carry' does."
            )
        if left_out is not None:
            with silenced(DataWarning):  # they were given at the first reading
                histories = self.histories(left_out.panel)
        return self.rows(panel, histories, left_out)

    def covariates(self, rows: BoundRows, scope: str, onwards: bool = False) -> Covariates:
        """``scope`` says where missing values are errors; ``onwards``, that last rows are read."""
        panel, histories, needs = rows.panel, rows.histories, self.needs
        signs = self._specification.signs
        covariates = Covariates.of_panel(
            panel,
            histories,
            self._specification.formulas,
            needs.lacking(panel, histories, scope),
            needs.read_later(panel, histories) if onwards else None,
            signs.seen(panel, histories) if signs else None,
        )
        covariates.events, covariates.remedy = needs.events, _REMEDIES.get(scope, "")
        if self._specification.impute and not covariates.remedy:
            covariates.remedy = (
                "Fill the values in. Or if it is constant within a subject, add it to impute=, "
                "before any column whose formula uses it; and if not, see missing='carry'."
            )
        return covariates
