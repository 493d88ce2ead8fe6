"""Stata and SPSS files: value labels, codes for missing values, and encodings."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pymc_ms as ms

ROWS = pd.DataFrame(
    {"subject": [1, 1, 2, 2], "time": [0, 1, 0, 2], "state": [1, 2, 1, 3], "x": [0, 12, 20, 0]}
)


@pytest.fixture(params=["dta", "sav"])
def read(request, tmp_path):
    def read(labels, options=None, **changes):
        frame, path = ROWS.assign(**changes), tmp_path / f"rows.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, write_index=False, value_labels=labels)
        else:
            pyreadstat.write_sav(frame, path, variable_value_labels=labels)
        return ms.Panel.read(path, **options or {}).frame

    return read


def test_numbers_with_a_few_labels_stay_numbers(read):
    frame = read({"x": {0: "none", 99: "refused"}, "time": {0: "baseline"}})
    assert (list(frame["x"]), list(frame["time"])) == ([0, 12, 20, 0], [0, 1, 0, 2])


@pytest.mark.parametrize("absent", [99, "99", "refused"])
def test_a_code_for_no_answer_warns_until_it_is_listed(read, absent):
    labels, x = {"x": {0: "none", 99: "refused"}}, [0, 12, 99, 0]
    with pytest.warns(ms.DataWarning, match=r"99 \('refused'\) in 'x'.*na_values="):
        read(labels, x=x)
    np.testing.assert_array_equal(
        read(labels, {"na_values": [absent]}, x=x)["x"], [0, 12, np.nan, 0]
    )


def test_a_column_that_is_labelled_throughout_is_a_category(read):
    labels = {"x": {0: "a", 12: "b", 20: "not asked"}}
    assert list(read(labels)["x"]) == ["a", "b", "not asked", "a"]
    assert list(read(labels, {"na_values": [20]})["x"].cat.categories) == ["a", "b"]
    assert list(read({"x": {0: "a", 12: "b"}}, {"na_values": [20]})["x"].cat.categories) == [
        "a",
        "b",
    ]


def test_repeated_labels_join_states_but_not_subjects(read):
    frame = read({"state": {1: "well", 2: "dead", 3: "dead"}, "subject": {1: "Ann", 2: "Ann"}})
    assert list(frame["state"]) == ["well", "dead"] * 2
    assert list(frame["subject"]) == [1, 1, 2, 2]


def test_a_state_keeps_the_labels_that_it_has(read):
    assert list(read({"state": {1: "well", 2: "ill"}})["state"]) == ["well", "ill", "well", 3]


def test_the_encoding_of_an_old_stata_file(tmp_path):
    path = tmp_path / "rows.dta"
    ROWS.assign(town="TTTTTT").to_stata(
        path, write_index=False, value_labels={"state": {1: "LLLLLL"}}
    )
    content = path.read_bytes().replace(b"TTTTTT", "Москва".encode("cp1251"))
    path.write_bytes(content.replace(b"LLLLLL", "здоров".encode("cp1251")))
    with pytest.warns(ms.DataWarning, match="encoding=.* in cp1251"):
        ms.Panel.read(path)
    assert list(ms.Panel.read(path, encoding="cp1251").frame.loc[0, ["state", "town"]]) == [
        "здоров",
        "Москва",
    ]


def test_the_encoding_of_an_spss_file(tmp_path):
    path = tmp_path / "rows.sav"
    pyreadstat.write_sav(ROWS.assign(town="TTTTTT"), path)
    path.write_bytes(path.read_bytes().replace(b"TTTTTT", "Москва".encode("cp1251")))
    assert ms.Panel.read(path, encoding="windows-1251").frame["town"][0] == "Москва"
