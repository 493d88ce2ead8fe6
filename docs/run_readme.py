"""Run the README's first example, as `make demo` does."""

import re
from pathlib import Path

if __name__ == "__main__":
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    padding = "\n" * readme[: readme.index(example)].count("\n")  # warnings quote the right line
    exec(compile(padding + example, "README.md", "exec"), {"__name__": "__main__"})
