"""The manual's code runs, its messages exist, and the notebooks run with few draws."""

import os
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

import pymc_ms as ms

from support import ROOT

PAGES = {path.name: path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("docs/*.md"))}


@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in PAGES[name]])
def test_a_page_runs_without_a_warning(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL):
        exec(compile(block, name, "exec"), names)
    plt.close("all")
    assert names["ms"] is ms


def test_the_reference_has_every_public_name():
    assert set(ms.__all__) <= set(re.findall(r"::: pymc_ms\.(\w+)", PAGES["reference.md"]))


def test_troubleshooting_quotes_real_messages():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("pymc_ms/**/*.py"))
    source = re.sub(r'"\s+f?"', "", source)
    quoted = set(re.findall(r"^\| (.*?) \|", PAGES["troubleshooting.md"], re.MULTILINE))
    assert {text for text in quoted if text not in source} == {"the message says"}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path):
    command = [sys.executable, ROOT / "notebooks" / "run.py", path]
    result = subprocess.run(
        command, env=os.environ | {"DRAWS": "30"}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
