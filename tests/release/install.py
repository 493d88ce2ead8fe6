"""Install the committed project into new environments, and run the README's example in each.

The wheel gets the lowest versions of the dependencies that it allows, and the git URL the newest.
An argument, ``lowest`` or ``newest``, chooses one.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def check(which, folder):
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    python = folder / "venv" / "bin" / "python"
    pip, source = [python, "-m", "pip", "--quiet"], [f"git+{ROOT.as_uri()}"]
    if which == "lowest":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, *source], check=True)
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        pinned = [re.sub(r"^([\w-]+)>=", r"\1==", own) for own in project["dependencies"]]
        source = [*folder.glob("*.whl"), *pinned]
    subprocess.run([*pip, "install", *source], check=True)
    command = [python, ROOT / "docs" / "run_readme.py"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    output = result.stdout + result.stderr
    if result.returncode or "; converged" not in output or "Warning" in output:
        sys.exit(f"The README's example failed with the {which} dependencies:\n{output}")
    print(f"Python {sys.version.split()[0]}, the {which} dependencies: the example converged")


if __name__ == "__main__":
    for which in sys.argv[1:] or ["lowest", "newest"]:
        with tempfile.TemporaryDirectory() as folder:
            check(which, Path(folder))
