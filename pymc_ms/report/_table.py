"""A DataFrame whose text stays text when it is exported."""

import re
from typing import Any

import pandas as pd

from pymc_ms.report._latex import ESCAPES

_DEFAULTS: dict[str, Any] = {"index": False, "float_format": "{:.2f}".format}


def _as_latex(value: Any) -> Any:
    return "".join(ESCAPES.get(char, char) for char in value) if isinstance(value, str) else value


def _as_cell(value: Any) -> Any:
    """A spreadsheet runs a cell of a text file that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


class Table(pd.DataFrame):
    """Its exports leave the index out by default. ``to_html`` escapes as any frame's does."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        frame = pd.DataFrame(self)
        if options.pop("escape", True):  # pandas leaves < and >, which LaTeX sets as ¡ and ¿
            frame = frame.map(_as_latex).rename(index=_as_latex, columns=_as_latex)
        return frame.to_latex(*arguments, **_DEFAULTS | options, escape=False)

    def to_html(self, *arguments: Any, **options: Any) -> Any:
        return pd.DataFrame(self).to_html(*arguments, **_DEFAULTS | options)

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        return pd.DataFrame(self).map(_as_cell).to_csv(*arguments, **{"index": False} | options)

    def to_excel(self, excel_writer: Any, *, sheet_name: str = "Sheet1", **options: Any) -> None:
        if not isinstance(excel_writer, pd.ExcelWriter):
            with pd.ExcelWriter(excel_writer, engine=options.pop("engine", None)) as writer:
                return self.to_excel(writer, sheet_name=sheet_name, **options)
        is_open = excel_writer.engine == "openpyxl"
        frame = pd.DataFrame(self) if is_open else pd.DataFrame(self).map(_as_cell)
        frame.to_excel(excel_writer, sheet_name=sheet_name, **{"index": False} | options)
        for row in excel_writer.sheets[sheet_name].iter_rows() if is_open else ():
            for cell in (cell for cell in row if cell.data_type == "f"):
                cell.data_type = "s"
        return None
