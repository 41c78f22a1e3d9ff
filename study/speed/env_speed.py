"""The environments' time and memory, side by side and with resets counted."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from risdfrc.scenario import Scenario
from risdfrc.study.speed.solver_speed import peak_bytes
from risdfrc.study.terminal import table_text

_ID = "RISDFRC-v0"
_FIRST_STEP = f"import gymnasium; e = gymnasium.make('risdfrc:{_ID}'); e.reset(); e.step(e.action_space.sample())"

Runner = Callable[[], int]
"""Takes some steps, and returns how many."""


def _single(name: str, steps: int, **keywords: Any) -> Runner:
    env = gymnasium.make(name, **keywords)
    env.reset(seed=0)
    action = env.action_space.sample()

    def run() -> int:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return run


def _vector(count: int, episodes: int, **keywords: Any) -> Runner:
    envs = gymnasium.make_vec(_ID, count, autoreset_mode="SameStep", **keywords)
    envs.reset(seed=0)
    actions = envs.action_space.sample()

    def run() -> int:
        for _ in range(32 * episodes):
            envs.step(actions)
        return 32 * episodes * count

    return run


def _seconds_per_step(runners: dict[str, Runner], repeats: int) -> dict[str, float]:
    """Return the median over rounds in which each runs in turn, after one to warm up."""

    def timed(run: Runner) -> float:
        started = time.perf_counter()
        steps = run()
        return (time.perf_counter() - started) / steps

    rounds = [[timed(run) for run in runners.values()] for _ in range(repeats + 1)]
    return dict(zip(runners, np.median(rounds[1:], axis=0).tolist(), strict=True))


def steps_table(scenario: Scenario, repeats: int) -> str:
    """Return the cost of a step in steps of Pendulum-v1."""
    one, two = "vector of 256, one thread", "vector of 256, two threads"
    runners = {
        "Pendulum-v1": _single("Pendulum-v1", 6400),
        _ID: _single(_ID, 3200, scenario=scenario),
        "with raw channels": _single(_ID, 3200, scenario=scenario, observation="channels"),
        "with every effect": _single(_ID, 1600, scenario=scenario, **_EVERY_EFFECT),
        "RISDFRC-RIS-v0": _single("RISDFRC-RIS-v0", 640, scenario=scenario),
        "RISDFRC-Tracking-v0": _single("RISDFRC-Tracking-v0", 640, scenario=scenario),
        one: _vector(256, 2, scenario=scenario, threads=1),
        two: _vector(256, 2, scenario=scenario, threads=2),
    }
    seconds = _seconds_per_step(runners, repeats)
    lines = [(name, f"{1e6 * each:.1f}", f"{each / seconds['Pendulum-v1']:.2f}") for name, each in seconds.items()]
    note = f"Two threads give {seconds[one] / seconds[two]:.2f}× the rate of one.\n"
    return table_text("One instance's step, resets included", ("environment", "µs", "Pendulum steps"), lines, [note])


_EVERY_EFFECT = {"phase_bits": 2, "min_amplitude": 0.2, "csi_error_db": -30, "reciprocal": True, "target_doppler": 0.1}


def scaling_table(scenario: Scenario, repeats: int) -> str:
    """Return how a vector step's cost and memory grow with ten times the size."""
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "32 environments": (32, {}),
        "ten times N": (32, {"ris_elements": 10 * scenario.ris_elements}),
        "ten times L": (32, {"samples": 10 * scenario.samples}),
        "ten times the environments": (320, {}),
    }
    makers = {name: partial(_vector, n, 1, scenario=scenario, threads=1, **more) for name, (n, more) in cases.items()}
    per_instance = _seconds_per_step({name: make() for name, make in makers.items()}, repeats)
    seconds = np.array([per_instance[name] * count for name, (count, _) in cases.items()])
    memory = np.array([peak_bytes(partial(lambda make: make()(), make)) for make in makers.values()])
    lines = [
        (name, f"{1e3 * each:.2f}", f"{each / seconds[0]:.1f}×", f"{size / 1e6:.1f}", f"{size / memory[0]:.1f}×")
        for name, each, size in zip(cases, seconds, memory, strict=True)
    ]
    return table_text("A vector step as sizes grow", ("case", "ms", "growth", "peak MB", "growth"), lines)


def start_table(_scenario: Scenario, repeats: int) -> str:
    """Return how long a new process takes, from its start to its exit, once the kernels are compiled."""
    command = partial(_process, "-m", "risdfrc.scripts.cli")
    runners: dict[str, Runner] = {
        "first environment step": partial(_process, "-c", _FIRST_STEP),
        "risdfrc --version": partial(command, "--version"),
        "risdfrc train --help": partial(command, "train", "--help"),
    }
    lines = [(name, f"{each:.2f}") for name, each in _seconds_per_step(runners, min(repeats, 3)).items()]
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
