"""Hooks for MkDocs, which add the pages that exist only in the site.

The README becomes the front page, and the docstrings become two pages of reference.
"""

import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import mcident

README = Path(__file__).resolve().parents[2] / "README.md"
PUBLIC = {name: getattr(mcident, name) for name in mcident.__all__ if not name.startswith("_")}


def reference_page(title, belongs):
    """Return a page that asks mkdocstrings for each public object of one kind."""
    entries = [f"::: mcident.{name}" for name, thing in PUBLIC.items() if belongs(thing)]
    introduction = "All numbers are in SI units. [Python](api.md) groups these names by task."
    return "\n\n".join([f"# {title}", introduction, *entries])


def on_files(files, config):
    pages = {
        "index.md": README.read_text("utf-8").replace("](docs/", "]("),
        "functions.md": reference_page("Reference: functions", inspect.isfunction),
        "classes.md": reference_page("Reference: classes", inspect.isclass),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Link each public name in the overview of the Python interface to its reference."""
    if page.file.src_uri != "api.md":
        return markdown
    return re.sub(f"`({'|'.join(PUBLIC)})`", r"[`\1`][mcident.\1]", markdown)
