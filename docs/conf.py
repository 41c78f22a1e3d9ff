"""Sphinx's settings: ``make docs``.

The source folder is the repository's root, so a relative link means the same on the site as in the Markdown file.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import risdfrc
from risdfrc.scripts.cli import COMMANDS

sys.path.insert(0, str(Path(__file__).parents[1] / "tools"))
from notebooks import notebook_json  # noqa: E402

project = "risdfrc"
release = risdfrc.__version__
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "tests/data/reference/README.md"]
exclude_patterns = [".*", "build", "runs", "results"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give shapes and units, which say more.
autodoc_preserve_defaults = True
napoleon_custom_sections = ["Description", "Action space", "Observation space", "Rewards", "Episode end"]
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"risdfrc {release}"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
smartquotes_action = "D"  # Dashes only. Quoted values in docstrings are copied into code.

HIDDEN_COLON = "\N{MODIFIER LETTER COLON}"


def table_of_contents(readme: str) -> str:
    """Return the sidebar's directives, one for each row of the README's table of pages."""
    rows = re.findall(r"(?m)^\| ([^|]+) \| (\[.*) \|$", readme.partition("## The manual")[2])
    trees = []
    for caption, links in rows:
        pages = "\n".join(re.findall(r"\]\((.*?)\)", links))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "".join(trees)


def command_help(name: str) -> str:
    """Return a section with what a command prints for ``--help``."""
    command = [sys.executable, "-m", "risdfrc.scripts.cli", name, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | {"COLUMNS": "86"})
    return f"## `risdfrc {name}`\n\n```text\n{done.stdout}```\n"


def complete_page(app, name: str, source: list[str]) -> None:
    """Add what only the site has: the sidebar, the commands' help, and each tutorial's notebook."""
    if name == root_doc:
        source[0] += table_of_contents(source[0])
    elif name == "docs/commands":
        source[0] = source[0].replace("<!-- commands -->", "\n".join(map(command_help, COMMANDS)))
    elif name.startswith("docs/tutorials/"):
        notebook = Path(app.outdir, f"{name}.ipynb")
        notebook.parent.mkdir(parents=True, exist_ok=True)
        notebook.write_text(notebook_json(source[0]), encoding="utf-8")
        title, _, body = source[0].partition("\n")
        source[0] = f'{title}\n\n<p><a href="{notebook.name}" download>Download as a notebook</a></p>\n{body}'


def hide_colons(_app, kind: str, _name, _object, _options, lines: list[str]) -> None:
    """Keep napoleon from taking the words before a colon for the type of an attribute or of a result."""
    for index, line in enumerate(lines):
        opens_attribute = index == 0 and kind in ("attribute", "property", "data")
        if opens_attribute or (index > 0 and lines[index - 1] == "Returns:"):
            lines[index] = line.replace(":", HIDDEN_COLON)


def finish_docstring(_app, _kind, _name, _object, _options, lines: list[str]) -> None:
    """Restore those colons, and let |x| outside code be a modulus, which reStructuredText takes for a substitution."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            escaped = re.sub(r"``.*?``|\|", lambda found: r"\|" if found[0] == "|" else found[0], line)
            lines[index] = escaped.replace(HIDDEN_COLON, ":")


def copy_front_page(app, error: Exception | None) -> None:
    """Give the front page the name that web servers look for."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app) -> None:
    """Connect the hooks."""
    # Napoleon runs between these two, at the default priority of 500.
    app.connect("autodoc-process-docstring", hide_colons, priority=400)
    app.connect("autodoc-process-docstring", finish_docstring, priority=600)
    app.connect("source-read", complete_page)
    app.connect("build-finished", copy_front_page)
