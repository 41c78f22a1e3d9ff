"""Every path of the repository that the README or the manual names exists. Links are held in test_package.py."""

import re

import pytest

from samples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCE_FOLDERS = ("core", "optimal", "envs", "baselines", "agents", "study", "scripts", "tools")
FOLDERS = (*SOURCE_FOLDERS, "tests", "examples", "docs", ".ci")
FROM_THE_ROOT = re.compile(rf"(?<![\w/.-])(?:{'|'.join(map(re.escape, FOLDERS))})/[\w/.*-]*")
SHORT_NAME = re.compile(r"`([\w/]+\.py)`")
MODULE = re.compile(r"python -m risdfrc\.([\w.]+\w)")


def dead_paths(text):
    """Return the paths from the root, short names of Python files and ``python -m`` modules that do not exist."""
    # A link is relative to its page.
    text = re.sub(r"\]\([^)]*\)", "]", text)
    dead = [path for path in FROM_THE_ROOT.findall(text) if not any(ROOT.glob(path.rstrip("./")))]
    for name in SHORT_NAME.findall(text):
        if not FROM_THE_ROOT.match(name) and not any(any((ROOT / folder).rglob(name)) for folder in FOLDERS):
            dead.append(name)
    for module in MODULE.findall(text):
        path = module.replace(".", "/") + ".py"
        if not (ROOT / path).exists() and not (ROOT / "core" / path).exists():
            dead.append(module)
    return dead


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_that_a_page_names_exists(page):
    assert dead_paths(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    ("text", "dead"),
    [
        ("`tests/oracle.py`, `oracle.py`, `docs/*.md`, `runs/site`, and tests/data.", []),
        ("`tests/optimal/gone.py`", ["tests/optimal/gone.py"]),
        ("```sh\npython scripts/gone.py --steps 1\n```", ["scripts/gone.py"]),
        ("`core/gone/`", ["core/gone/"]),
        ("`kernels/gone.py`", ["kernels/gone.py"]),
        ("`python -m risdfrc.study.gone`", ["study.gone"]),
    ],
)
def test_a_dead_path_is_found_however_it_is_written(text, dead):
    assert dead_paths(text) == dead
