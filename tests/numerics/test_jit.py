"""The disk cache, on a copy of the compile helpers with a tiny kernel of its own."""

import os
import shutil
import subprocess
import sys

from support import ROOT

ENTRY = """
import numba
from pymc_ms._numerics.jit import compile_entry
from pymc_ms.families.callee import answer

def build(version):
    def run():
        assert version > 0
        return answer()
    return run

print(compile_entry(build, (), "toy kernel")())
"""
CALLEE = "from pymc_ms._numerics.jit import compiled\n@compiled\ndef answer():\n    return {}\n"


def test_cache_is_used_but_does_not_outlive_an_edit_to_a_callee(tmp_path):
    package = tmp_path / "pymc_ms"
    shutil.copytree(ROOT / "pymc_ms" / "_numerics", package / "_numerics")
    (package / "families").mkdir()
    (package / "__init__.py").touch()
    (package / "entry.py").write_text(ENTRY)

    def run(answer):
        (package / "families" / "callee.py").write_text(CALLEE.format(answer))
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", "import pymc_ms.entry"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout.strip(), "compiling the toy kernel" in done.stderr

    assert [run(1), run(1), run(2)] == [("1", True), ("1", False), ("2", True)]
