"""The likelihood as LaTeX."""

import shutil
import subprocess

import pytest

import pymc_ms as ms

from support import cav_model


def test_latex_has_a_term_for_each_path():
    text = cav_model().to_latex()
    assert text.count("Seen in") == 8
    assert (
        r"\int_{b_{1}}^{a_{3}} \int_{u_{2}}^{a_{3}} q_{1,2}(o, u_{2})\, q_{2,3}(u_{2}, u_{3})\, "
        r"S_{3}(u_{3}, c) \,du_{3} \,du_{2}" in text
    )
    assert text.split("Seen in well, dead")[1].split("Seen in")[0].count("displaystyle") == 3


def test_latex_compiles_whatever_the_names_hold(tmp_path):
    labels = ["_well $\\frac$", "ill & 100% #1 {é} α", "<b>dead</b> ~^"]
    transitions = {(labels[a], labels[b]): ms.Exponential(0.3) for a, b in [(0, 1), (0, 2), (1, 2)]}
    panel = ms.simulate(transitions, range(4), subjects=50, exact=labels[2:], seed=1)
    text = ms.Model(transitions, panel).to_latex()
    assert text.isascii()
    assert r"\_well \$\textbackslash{}frac\$" in text
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}{text}\\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True
    )


def test_latex_refuses_a_cycle():
    transitions = dict.fromkeys([(0, 1), (1, 0)], ms.Exponential(1.0))
    with pytest.raises(ms.ModelError, match="acyclic"):
        ms.Model(transitions, ms.simulate(transitions, [0, 1])).to_latex()
