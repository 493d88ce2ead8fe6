"""The README's first example, from an installed copy that cannot be written to."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.slow


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A new git repository of the working tree."""
    folder = tmp_path_factory.mktemp("source") / "repository"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    git = ("git", "-C", folder, "-c", "user.name=Test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *arguments)
    return folder


def install(source, target):
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "-t", target, source)
    files = [path for path in (target / "pymc_ms").rglob("*") if path.is_file()]
    return {path.relative_to(target): path.read_bytes() for path in files}


def test_the_example_runs_from_a_wheel_and_a_git_url_gives_the_same_files(repository, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", repository)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    site = tmp_path / "site"
    assert install(wheel, site) == install(f"git+{repository.as_uri()}", tmp_path / "from_git")

    folders = [path for path in site.glob("pymc_ms/**") if path.is_dir()]
    for folder in folders:
        (folder / "__pycache__").touch()  # permissions alone would not stop root
        folder.chmod(0o555)
    environment = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    options = {"cwd": tmp_path, "env": os.environ | environment}
    options["env"].pop("NUMBA_CACHE_DIR", None)
    try:
        where = run(sys.executable, "-c", "import pymc_ms; print(pymc_ms.__file__)", **options)
        result = run(sys.executable, ROOT / "docs" / "run_readme.py", **options)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert where.stdout.startswith(str(site))
    assert "compiling the semi-Markov kernel" in result.stderr
    assert re.match(
        r"Posterior, 4 × \d,000 draws: 556 subjects, 19 coefficients; converged",
        result.stdout[result.stdout.index("Posterior") :],
    )
    assert "Warning" not in result.stdout + result.stderr
    assert len(result.stdout.splitlines()) <= 50
