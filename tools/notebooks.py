"""Turns a tutorial of the manual into a Jupyter notebook. The site offers it for download, and a test runs it."""

import json
import re

_PYTHON_BLOCK = re.compile(r"(?ms)^```python\n(.*?)^```$")
# A notebook is read away from the manual, where these would lead nowhere.
_RELATIVE_LINK = re.compile(r"!?\[([^\]]*)\]\((?!https?:)[^)]*\)")


def notebook_json(page: str) -> str:
    """Return a notebook with a code cell for each Python block of a Markdown page, and the text between them."""
    cells: list[dict[str, object]] = []
    for index, part in enumerate(_PYTHON_BLOCK.split(page)):
        source = part.strip()
        if index % 2:
            cells.append(
                {"cell_type": "code", "source": source, "metadata": {}, "execution_count": None, "outputs": []}
            )
        elif source:
            cells.append({"cell_type": "markdown", "source": _RELATIVE_LINK.sub(r"\1", source), "metadata": {}})
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    return json.dumps({"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 4}, indent=1)
