"""The reference scores that come with the named suites, by method and by the instance's fingerprint."""

from functools import cache
from pathlib import Path
from typing import Any

from risdfrc.files.storage import stored_json
from risdfrc.study.suites import SUITE_SIZES

SCORES_VERSION = 1
FOLDER = Path(__file__).with_name("scores")


@cache
def shipped_outcomes(suite: str) -> dict[str, dict[str, dict[str, Any]]]:
    """Return outcomes by the digest of the code that made them, then by fingerprint; edited code finds none."""
    path = FOLDER / f"{suite}.json"
    if suite not in SUITE_SIZES or not path.exists():
        return {}
    with stored_json(path, "scores", SCORES_VERSION) as content:
        return {
            entry["code"]: {key: dict(zip(entry["columns"], row, strict=True)) for key, row in entry["rows"].items()}
            for entry in content["methods"].values()
        }
