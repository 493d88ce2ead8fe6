"""Rerun notebooks in place: those that are named, or all. With DRAWS set, only try them."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

#: A warning begins with the temporary file that holds its cell.
_CELL_FILE = re.compile(r"^\S+\.py:\d+: ", re.MULTILINE)
#: What a progress bar leaves behind.
_PROGRESS = re.compile(r"^[A-Z][\w -]+ \d+/\d+ *\n", re.MULTILINE)


def tidy(cell):
    for output in cell.outputs:
        if output.output_type == "stream":
            output.text = _PROGRESS.sub("", _CELL_FILE.sub("", output.text))
    cell.outputs = [output for output in cell.outputs if output.get("text", True)]


def run(path):
    notebook = nbformat.read(path, as_version=4)
    options = {"timeout": 1800, "record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, kernel_name="python3", store_widget_state=False, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            tidy(cell)
    if "DRAWS" not in os.environ:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(Path(path).name, flush=True)
        run(path)
