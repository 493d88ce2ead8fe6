from importlib.resources import files

import numpy as np
import pytest

import pymc_ms as ms

from support import shared


def test_cav():
    frame = ms.datasets.cav()
    assert (len(frame), frame["id"].nunique()) == (2846, 622)
    assert set(frame["state"]) == {"well", "mild", "severe", "dead"}


def test_progressive_cav_is_the_papers():
    frame = ms.datasets.cav(progressive=True)
    assert (len(frame), frame["id"].nunique()) == (2398, 556)
    assert frame["dage"][0] == pytest.approx((21 - 28.72686) / 11.43854, abs=1e-6)


def test_progressive_cav_row_by_row():
    frame = ms.datasets.cav(progressive=True)
    expected = shared("data/cav_progressive.csv")[["patient", "time", "dage_st", "ihd"]]
    np.testing.assert_allclose(frame[["id", "years", "dage", "ihd"]], expected, atol=1e-12)


def test_psor():
    frame = ms.datasets.psor()
    assert (len(frame), frame["ptnum"].nunique()) == (806, 305)


def test_credit_and_licence_are_bundled():
    folder = files("pymc_ms.datasets")
    assert "Papworth" in folder.joinpath("README.md").read_text()
    assert "GNU GENERAL PUBLIC LICENSE" in folder.joinpath("COPYING").read_text()
