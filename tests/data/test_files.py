"""Files as people and programs save them give the same panel as the clean one."""

import gzip
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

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


def test_a_stray_cell_in_a_covariate_is_reported(tmp_path):
    text = CLEAN.replace(",,", ",<5,")
    with pytest.warns(ms.DataWarning, match=r"'weight' holds numbers, but also '<5' \(row 4\)"):
        read(tmp_path, text)
    assert_expected(read(tmp_path, text, na_values=["<5"]))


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
