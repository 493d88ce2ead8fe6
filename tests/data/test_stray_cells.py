import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms
from pymc_ms.data._stray_cells import check_numbers

AGES = [f"{age:.1f}" for age in np.linspace(40, 80, 30)]


@pytest.mark.parametrize("dtype", [object, "str", "category"])
@pytest.mark.parametrize("cell", ["<5", "12 mg/l", "#DIV/0!", "inf", "6l.5", "refused"])
def test_a_bad_cell_is_named_with_its_row(cell, dtype):
    with pytest.raises(ms.DataError, match=rf"'age' holds numbers, but also '{cell}' \(row 30\)"):
        check_numbers(pd.Series([*AGES, cell, np.nan], dtype=dtype), "age")


@pytest.mark.parametrize(
    "values", [[1.0, np.inf], [1, 2.5, "x", 4], [0, 1] * 5 + ["l"], ["<5"] * 9 + ["6.1", "7.5"]]
)
def test_other_columns_of_numbers(values):
    with pytest.raises(ms.DataError, match="holds numbers"):
        check_numbers(pd.Series(values), "x")


@pytest.mark.parametrize(
    "values",
    [
        ["a", "b", None],
        ["0", "1-2", "3-5", ">5"],
        ["007", "008", "A01"],
        ["1", "2", "3"],
        pd.Categorical(["0", "1", "2", "3+"]),
        [True, False, None],
        [1.5, np.nan],
    ],
)
def test_labels_and_clean_numbers_pass(values):
    assert check_numbers(pd.Series(values), "x") is None
