"""Programs written against the release keep working, and its files open and predict the same."""

import json
import re

import pytest
from release import interface, saved

import pymc_ms as ms

# `sample` may draw more than the 1,000 of the release when `draws` is not given.
ALLOWED = {"Model: sample: draws has another default", "a model: sample: draws has another default"}


def recorded(name):
    return json.loads((saved.FOLDER / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def held():
    return interface.held_objects()


def test_every_released_call_still_binds(held):
    owners, found = interface.owners(held[0]), set()
    for key, parameters in recorded("signatures").items():
        owner, name = key.split(": ")
        if name not in (ms.__all__ if owner == "pymc_ms" else dir(owners[owner])):
            found.add(f"{key} is gone")
        elif parameters is not None:
            now = interface.parameters(getattr(owners[owner], name))
            found.update(f"{key}: {how}" for how in interface.breaks(parameters, now))
    assert found - ALLOWED == set()


def test_tables_keep_their_columns(held):
    for name, columns in recorded("columns").items():
        assert set(columns) <= set(held[1][name].columns), name


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3, **more: 0, []),
        (lambda a, b=1, c=2, **more: 0, []),
        (lambda a, b=1, **more: 0, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2, **more: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2, **more: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c=2, **more: 0, ["a cannot be passed by name"]),
        (lambda a, b, *, c=3, **more: 0, ["b is now required", "c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["takes no *more any more", "d is new and required"]),
    ],
)
def test_breaking_changes_are_told_from_additions(now, expected):
    released = interface.parameters(lambda a, b=1, *, c=2, **more: 0)
    assert list(interface.breaks(released, interface.parameters(now))) == expected


# What the release had wrong, by file: these results, where their labels match this.
# tests/prediction/test_horizons.py holds both cases to closed forms.
CORRECTED = {
    # Single stays ignored the grid of piecewise=, which every other prediction followed.
    "sandwich_misread": {
        "hazard": "1->2",
        "cumulative_hazard": "1->2",
        "sojourn": r"^\d \| 1 ",
        "next_state": r"^\d \| 1 ",
    },
    # A forward hazard that reads the time of entry took that as 0, whatever start= said.
    "prior_events": dict.fromkeys(["hazard", "cumulative_hazard"], "dementia.*->death"),
}


def pinned(file):
    wrong = CORRECTED.get(file.removesuffix(".no_data"), {})
    return {
        key: {k: v for k, v in values.items() if key not in wrong or not re.search(wrong[key], k)}
        for key, values in recorded(file).items()
    }


# Later releases may say more about a fit. It is the numbers that are pinned.
@pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning", "ignore::pymc_ms.DataWarning")
@pytest.mark.parametrize("file", saved.FILES)
def test_a_released_file_gives_what_it_gave(file, tmp_path):
    fit = saved.load(file, saved.unpack(file, tmp_path))
    found = saved.results(file, fit)
    for key, expected in pinned(file).items():
        now = {label: found[key].get(label) for label in expected}
        assert now == pytest.approx(expected, rel=1e-5, abs=1e-6), key

    fit.save(tmp_path / "again.nc", data=file in saved.FITS)
    again = saved.load(file, tmp_path / "again.nc")
    assert again.summary().equals(fit.summary())
