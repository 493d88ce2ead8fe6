"""For the site: mathematics as MathML, which needs no script, and each notebook as a page."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))
CODE_OR_MATHS = re.compile(r"(```.*?```|`[^`\n]*`)|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


def on_config(config):
    pages = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    next(item for item in config.nav if "Analyses" in item)["Analyses"][:] = pages


def on_files(files, config):
    for path in NOTEBOOKS:
        text, made = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        text = re.sub(r"<style.*?</style>", "", text, flags=re.DOTALL)
        for name, content in {f"{path.stem}.md": text, **made["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_markdown(markdown, page, **_):
    """Links to notebooks are written so that they work in the repository too."""

    def rendered(found):
        if found[1]:
            return found[1]
        mathml = convert(found[2] or found[3], display="block" if found[2] else "inline")
        mathml = mathml if found[2] else f"<span>{mathml}</span>"  # or it ends its paragraph
        return re.sub(r"[*_\[\]\\|]", lambda own: f"&#{ord(own[0])};", mathml)

    if page.file.src_uri.startswith("notebooks/"):
        return markdown
    markdown = re.sub(r"\.\./(notebooks/\w+)\.ipynb", r"\1.md", markdown)
    return CODE_OR_MATHS.sub(rendered, markdown)
