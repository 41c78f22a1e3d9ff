"""How long a new process takes."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

from risdfrc.scenario import Scenario
from risdfrc.study.speed.measuring import Runner, seconds_per_step
from risdfrc.study.terminal import table_text

_FIRST_STEP = "import gymnasium; e = gymnasium.make('risdfrc:RISDFRC-v0'); e.reset(); e.step(e.action_space.sample())"


def start_table(_scenario: Scenario, repeats: int) -> str:
    """Return how long a new process takes, from its start to its exit, once the kernels are compiled."""
    command = partial(_process, "-m", "risdfrc.scripts.cli")
    runners: dict[str, Runner] = {
        "first environment step": partial(_process, "-c", _FIRST_STEP),
        "risdfrc --version": partial(command, "--version"),
        "risdfrc train --help": partial(command, "train", "--help"),
    }
    lines = [(name, f"{each:.2f}") for name, each in seconds_per_step(runners, min(repeats, 3)).items()]
    return table_text("A new process", ("work", "seconds"), lines)


def cold_start_table(_scenario: Scenario, _repeats: int) -> str:
    """Return how long the first uses take after an install, one after another from an empty compile cache."""
    solve = "import risdfrc; risdfrc.solve(risdfrc.Scenario().draw(0), '{}')"
    work = {"first environment step": _FIRST_STEP} | {f"then {m}": solve.format(m) for m in ("direct", "admm-mm")}
    lines = []
    with tempfile.TemporaryDirectory() as empty:
        for name, code in work.items():
            started = time.perf_counter()
            _process("-c", code, NUMBA_CACHE_DIR=empty)
            lines.append((name, f"{time.perf_counter() - started:.1f}"))
    return table_text("A new process that must compile", ("work", "seconds"), lines)


def _process(*arguments: str, **variables: str) -> int:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | variables)
    return 1
