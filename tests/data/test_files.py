"""Files as people and programs save them give the same panel as the clean one."""

import gzip
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms
from pymc_ms.data._stray_cells import check_numbers

CLEAN = """subject,time,state,weight,clinic
007,0,well,71.5,Zürich
007,1.25,ill,70,Zürich
007,2.5,dead,,Zürich
12,0,well,80.25,Bern
12,3,well,1080.5,Bern
"""
EXPECTED = pd.DataFrame(
    {
        "subject": ["007"] * 3 + ["12"] * 2,
        "time": [0, 1.25, 2.5, 0, 3],
        "state": ["well", "ill", "dead", "well", "well"],
        "weight": [71.5, 70, np.nan, 80.25, 1080.5],
        "clinic": ["Zürich"] * 3 + ["Bern"] * 2,
    }
)
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
TEXTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CONTINENTAL.encode(),
    "thousands": CONTINENTAL.replace("1080", "1.080").encode(),
    "quoted thousands": CLEAN.replace("1080.5", '"1,080.5"').encode(),
    "full-width digits": CLEAN.replace("71.5", "７１．５").encode(),
    "full-width letters": CLEAN.replace("time", "ｔｉｍｅ").replace("ill", "ｉｌｌ").encode(),
    "one full-width label": CLEAN.replace("Bern", "Ｂｅｒｎ", 1).encode(),
    "decomposed accents": CLEAN.replace("ü", "u\N{COMBINING DIAERESIS}").encode(),
    "title rows": f"Study A, export\n\n,,,,\n{CLEAN}".encode(),
    "separator line": f"sep=;\n{CONTINENTAL}".encode(),
    "empty rows": CLEAN.replace("\n12", "\n\n,,,,\n12").encode(),
    "empty last column": CLEAN.replace("\n", ",\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "header case": CLEAN.replace("subject,time,state", " Subject,TIME ,State").encode(),
    "label case": CLEAN.replace("3,well", "3,Well ").replace("dead", "DEAD").encode(),
    **{text: CLEAN.replace(",,", f",{text},").encode() for text in ("NA", "n/a", ".", "-", "NULL")},
}


def read(folder, content, name="rows.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ms.Panel.read(folder / name, exact=["dead"], **options)


def assert_expected(panel):
    pd.testing.assert_frame_equal(panel.frame.astype(object), EXPECTED.astype(object))


@pytest.mark.parametrize("kind", TEXTS)
def test_text(tmp_path, kind):
    assert_expected(read(tmp_path, TEXTS[kind]))


def test_gzip(tmp_path):
    assert_expected(read(tmp_path, gzip.compress(CLEAN.encode()), "rows.csv.gz"))


def write_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["Exported by hand"]}).to_excel(book, sheet_name="Notes")
        EXPECTED.to_excel(book, sheet_name="Visits", startrow=2, index=False)


def write_by(module, function):
    return lambda path: getattr(pytest.importorskip(module), function)(EXPECTED, path)


def write_r(function, content):
    return lambda path: getattr(pytest.importorskip("rdata"), function)(path, content)


FOR_R = EXPECTED.astype({"subject": object, "state": object, "clinic": "category"})
FOR_R.columns = FOR_R.columns.astype(object)
WRITERS = {
    "xlsx": write_workbook,
    "parquet": EXPECTED.to_parquet,
    "feather": EXPECTED.to_feather,
    "dta": lambda path: EXPECTED.to_stata(path, write_index=False, version=118),
    "sav": write_by("pyreadstat", "write_sav"),
    "xpt": write_by("pyreadstat", "write_xport"),
    "rds": write_r("write_rds", FOR_R),
    "rda": write_r("write_rda", {"visits": FOR_R, "seed": np.array([1])}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_programs(tmp_path, suffix):
    path = tmp_path / f"rows.{suffix}"
    WRITERS[suffix](path)
    assert_expected(ms.Panel.read(path))
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(ms.DataError):
        ms.Panel.read(path)


def test_an_error_in_a_workbook_is_not_a_missing_value(tmp_path):
    cells = EXPECTED.assign(weight=[71.5, "#DIV/0!", "#N/A", 80.25, 1080.5])
    cells.to_excel(tmp_path / "rows.xlsx", index=False, startrow=1, startcol=1)
    with pytest.raises(ms.DataError, match=r"also '#DIV/0!' \(row 4\)"):
        check_numbers(ms.Panel.read(tmp_path / "rows.xlsx")._data.rows["weight"], "weight")


def test_an_identifier_with_a_decimal_point_is_the_same_subject(tmp_path):
    assert list(read(tmp_path, "subject,time,state\n12,0,a\n12.0,1,b").subjects) == [12]


def test_an_old_workbook():
    """It has a title, dates, a padded identifier, and "NA" among numbers."""
    panel = ms.Panel.read(Path(__file__).with_name("visits.xls"), time="date", time_unit="weeks")
    assert list(panel.subjects) == ["007", "12"]
    np.testing.assert_array_equal(panel.frame["date"], [0, 2, 0, 5])
    np.testing.assert_array_equal(panel.frame["Weight"], [71.5, np.nan, 80, 78.25])


def test_an_absent_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install openpyxl.*\[excel\]"):
        read(tmp_path, b"", "rows.xlsx")


@pytest.mark.parametrize(
    ("text", "message", "option", "time"),
    [
        ('1,0,a\n1,"1,234",b', "'time' has numbers such as '1,234'", {"decimal": ","}, 1.234),
        ('1,0,a\n1,"1,234",b', "decimal=", {"decimal": "."}, 1234),
        (
            "1,03/04/2020,a\n1,04/04/2020,b",
            "'time'.*'03/04/2020'.*dayfirst=",
            {"dayfirst": True},
            1,
        ),
        ("1,03/04/2020,a\n1,04/04/2020,b", "dayfirst=", {"dayfirst": False}, 31),
    ],
)
def test_what_is_ambiguous_is_settled_by_an_option(tmp_path, text, message, option, time):
    text = "subject,time,state\n" + text
    with pytest.raises(ms.DataError, match=message):
        read(tmp_path, text)
    assert list(read(tmp_path, text, time_unit="days", **option).frame["time"]) == [0, time]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("time", "years"), "no one column 'time'.*'years'"),
        (CLEAN.replace("1.25", "1,25"), "Line 3 of the file has 6 cells"),
        (CLEAN.replace("1.25", "soon"), r"'time'.*'soon' \(row 3\)"),
        (CLEAN.replace("1.25", ""), "'time' is missing in 1 row: 3"),
        (CLEAN.encode().replace(b"3,well", b"3,w\xe9ll"), "mostly UTF-8, but line 6"),
        (CLEAN.replace("ill", '"ill'), "quotation marks"),
        (CLEAN.replace("Bern", "Москва").replace("ü", "u").encode("cp1251"), "encoding="),
    ],
)
def test_a_faulty_file(tmp_path, content, message):
    with pytest.raises(ms.DataError, match=message):
        read(tmp_path, content)


def test_a_stray_cell_is_an_error_once_a_formula_uses_its_column(tmp_path):
    text = CLEAN.replace(",,", ",<5,")
    with pytest.raises(ms.DataError, match=r"'weight' holds numbers, but also '<5' \(row 4\)"):
        check_numbers(read(tmp_path, text)._data.rows["weight"], "weight")
    assert_expected(read(tmp_path, text, na_values=["<5"]))


@pytest.mark.parametrize("name", ["rows.csv", "rows.xlsx"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "Total,6.75,,1302.25,\n", "row 7, which holds totals"),
        (CLEAN + "合計,,5,,\n", "row 7, which holds totals"),
        (CLEAN.replace("12,0", "007 Total,,,141.5,\n12,0"), "row 5, which holds totals"),
        (f"{HEADER}\n,(years),,kg/m2,\n{BODY}", "row 2, which holds units"),
        (f"{HEADER}\nid,Years in study,State seen,kg,Site\n{BODY}", "row 2, which holds units"),
        (CLEAN.replace("12,0", f"{HEADER}\n12,0"), "row 5, which holds the header again"),
    ],
)
def test_rows_that_are_no_observations(tmp_path, name, text, message):
    if name.endswith("xlsx"):
        cells = pd.DataFrame([line.split(",") for line in text.splitlines()])
        cells.to_excel(tmp_path / name, header=False, index=False)
        text = (tmp_path / name).read_bytes()
    with pytest.warns(ms.DataWarning, match=message):
        assert_expected(read(tmp_path, text, name))


def test_a_subject_may_be_called_total(tmp_path):
    assert "Total" in read(tmp_path, CLEAN.replace("\n12,", "\nTotal,")).subjects


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("Αθήνα", "cp1253"),
        ("男", "cp932"),
        ("東京", "cp932"),
        ("男", "gb18030"),
        ("臺北", "cp950"),
        ("남", "cp949"),
        ("Zürich", "mac_roman"),
    ],
)
def test_another_code_page_is_never_garbled_silently(tmp_path, word, encoding):
    content = CLEAN.replace("Zürich", word).encode(encoding)
    with pytest.raises((ms.DataError, ms.DataWarning), match="encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding=encoding).frame["clinic"][0] == word


@pytest.mark.parametrize(
    "word",
    ["été", "Ångström", "São João", "Größe", "µg/m²", "37 °C", "St John’s", "l’Hôtel", "«Lyon»"],
)
def test_western_text_gets_no_warning(tmp_path, word):
    assert read(tmp_path, CLEAN.replace("Zürich", word).encode("cp1252")).frame["clinic"][0] == word


def dressed(rng):
    """The clean table, written with a random mixture of harmless habits."""
    sep = rng.choice([",", ";", "\t", "|"])
    mark, pad = "." if sep == "," else rng.choice([".", ","]), " " * rng.integers(2)
    rows = [line.split(",") for line in CLEAN.splitlines()]
    rows[0][:3] = [rng.choice([name, name.upper(), name.title()]) for name in rows[0][:3]]
    rows[3][3] = rng.choice(["", "NA", "NaN", ".", "#N/A", "missing"])
    form = rng.choice(["{}" + pad, '"{}"'])
    rows = [[re.sub(r"(?<=\d)\.", mark, cell) for cell in row] for row in rows]
    lines = [(sep + pad * (sep != "\t")).join(map(form.format, row)) for row in rows]
    lines.insert(rng.integers(1, 7), rng.choice(["", sep * 4]))
    text = rng.choice(["\n", "\r\n"]).join(["Visits, 2020"] * rng.integers(3) + lines)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, size = rng.integers(len(content) + 1), rng.integers(4)
        noise = rng.choice([rng.bytes(2), b'"', b",", b"\n", b";", b"-", b"1e999", b"/", b""])
        content[at : at + size] = noise
    return bytes(content[: rng.integers(len(content) + 1)] if rng.random() < 0.2 else content)


def test_fuzz_gives_only_a_correct_panel_or_a_data_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        content = dressed(rng)
        assert_expected(read(tmp_path, content))
        for _ in range(10):
            try:
                with warnings.catch_warnings(action="ignore", category=ms.DataWarning):
                    frame = read(tmp_path, damaged(content, rng)).frame
            except ms.DataError:
                outcomes.add("refused")
                continue
            outcomes.add("read")
            assert np.isfinite(frame["time"]).all()
            assert frame[["subject", "state"]].notna().all(axis=None)
            assert (frame.groupby("subject")["time"].diff().dropna() > 0).all()
    assert outcomes == {"read", "refused"}
