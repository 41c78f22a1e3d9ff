"""Run folders: JSON settings and plain arrays, so that loading one never unpickles."""

import hashlib
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.agents.agent import Agent
from risdfrc.agents.dropin.agent import KIND, MixingAgent, stored_mixing_agent
from risdfrc.agents.policies.mixing_agent import stored_gain_agent
from risdfrc.agents.settings import Training
from risdfrc.envs.observations.features import FEATURE_COUNT
from risdfrc.envs.task import Interface
from risdfrc.errors import InputError, checked_choice
from risdfrc.files.array_files import Arrays, read_arrays, scalar, write_arrays
from risdfrc.files.storage import PathLike, check_format, naming, stored_json, write_json

RUN_VERSION = 2
"""Version 1 has no ``reward`` in its settings, which ``Training`` then supplies, and no ``kind`` or ``precoding``."""
SETTINGS, WEIGHTS, CHECKPOINT, CURVE = "settings.json", "weights.npz", "checkpoint.npz", "curve.json"
SHIPPED = Path(__file__).with_name("weights")
_LIBRARIES = ("risdfrc", "gymnasium", "numba", "numpy", "stable-baselines3", "torch")


def write_settings(folder: Path, training: Training, interface: Interface, **more: Any) -> None:
    """Record what makes a run, with the versions that it ran on."""
    versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    content = {"training": asdict(training), "interface": asdict(interface), **more, "versions": versions}
    write_json(folder / SETTINGS, "run", RUN_VERSION, content)


def read_settings(folder: PathLike) -> tuple[Training, Interface, dict[str, Any]]:
    """Return a run's training, its interface, and its whole record."""
    if not Path(folder, SETTINGS).exists():
        raise InputError(f"{folder} is not a run folder: it has no {SETTINGS}")
    with stored_json(Path(folder, SETTINGS), "run", RUN_VERSION) as record:
        return Training(**record["training"]), Interface(**record["interface"]), record


def write_stamped(path: Path, kind: str, arrays: dict[str, Any]) -> None:
    """Write a run's arrays with their format and version."""
    write_arrays(path, {"risdfrc_format": f"risdfrc-{kind}", "risdfrc_version": RUN_VERSION, **arrays})


def read_stamped(path: Path, kind: str) -> Arrays:
    """Return what ``write_stamped`` wrote."""
    with naming(path):
        arrays = read_arrays(path)
        stamp = (scalar(arrays.pop(name, None)) for name in ("risdfrc_format", "risdfrc_version"))
        check_format(kind, next(stamp), next(stamp), RUN_VERSION)
        return arrays


def write_weights(folder: Path, agent: Agent) -> None:
    """Store an agent's network."""
    arrays: dict[str, Any] = {"activation": agent.activation, "squashed": agent.squashed, "precoding": agent.precoding}
    for index, (weights, biases) in enumerate(agent.layers):
        arrays |= {f"weights_{index}": weights, f"biases_{index}": biases}
    if isinstance(agent, MixingAgent):
        arrays |= agent.extra_arrays()
    write_stamped(folder / WEIGHTS, "weights", arrays)


def _layers(arrays: Arrays, shared: bool) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    layers: list[tuple[np.ndarray, np.ndarray]] = []
    while (name := f"weights_{len(layers)}") in arrays:
        weights, biases = arrays[name], arrays.get(f"biases_{len(layers)}", np.zeros(0))
        inputs = (len(layers[-1][1]),) if layers else (FEATURE_COUNT,) if shared else weights.shape[-1:]
        if biases.ndim != 1 or weights.shape != (*biases.shape, *inputs):
            raise InputError(
                f"{name} has shape {weights.shape}, but its biases and inputs need {biases.shape + inputs}"
            )
        if not all(part.dtype.kind == "f" and np.isfinite(part).all() for part in (weights, biases)):
            raise InputError(f"layer {len(layers)} has values that are not finite numbers")
        layers.append((weights, biases))
    if not layers or (shared and len(layers[-1][1]) != 1):
        raise InputError("lacks the network's last layer")
    return tuple(layers)


def run_folder(name: PathLike) -> Path:
    """Return the folder of a run, given its path or a shipped agent's name, such as "ppo-ci"."""
    return SHIPPED / str(name) if str(name) in shipped_names() else Path(name)


def seed_folders(folder: PathLike) -> list[Path]:
    """Return the runs in a folder that ``--seeds`` made."""
    return sorted(path.parent for path in Path(folder).glob(f"seed-*/{SETTINGS}"))


def shipped_names() -> list[str]:
    """Return the names of the shipped agents."""
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{WEIGHTS}"))


def load_agent(run: PathLike) -> Agent:
    """Return the best validated policy of a run folder, or a shipped one such as "ppo-ci"."""
    folder = run_folder(run)
    training, interface, _ = read_settings(folder)
    arrays, shared = read_stamped(folder / WEIGHTS, "weights"), training.policy == "shared"
    with naming(folder / WEIGHTS):
        activation = checked_choice("activation", scalar(arrays.get("activation")), ("relu", "tanh"))
        if "kind" in arrays:
            checked_choice("kind", scalar(arrays["kind"]), (KIND,))
            return stored_mixing_agent(_layers(arrays, shared=False), activation, interface, arrays)
        if training.policy == "gains":
            return stored_gain_agent(_layers(arrays, shared=False), activation, interface)
        precoding = checked_choice("precoding", scalar(arrays.get("precoding")) or "symbol", ("symbol", "linear"))
        squashed = bool(scalar(arrays.get("squashed")))
        return Agent(_layers(arrays, shared), activation, squashed, shared, interface, precoding=precoding)


def agent_digest(agent: Agent) -> str:
    """Return a digest of everything that decides an agent's actions."""
    digest = hashlib.sha256(repr((agent.activation, agent.squashed, agent.shared, agent.interface)).encode())
    for layer in agent.layers:
        for part in layer:
            digest.update(repr(part.shape).encode() + part.tobytes())
    return digest.hexdigest()[:20]


def read_curve(folder: Path) -> list[dict[str, float]]:
    """Return a run's validation figures, one entry for each checkpoint so far."""
    if not (folder / CURVE).exists():
        return []
    with stored_json(folder / CURVE, "curve", RUN_VERSION) as content:
        return [{name: float(value) for name, value in point.items()} for point in content["points"]]


def write_curve(folder: Path, points: list[dict[str, float]]) -> None:
    """Store a run's validation figures."""
    write_json(folder / CURVE, "curve", RUN_VERSION, {"points": points})


# The metrics that the agents of a mix of scenarios were trained on.
_MIXED_METRICS = ("ci", "mmse", "zf")


def shipped_choice(algorithm: str, qos: str, tracking: bool, usual_qos: str) -> tuple[str, str]:
    """Return the name of the best shipped agent for an instance's metric, and a note if it never trained on that.

    ``usual_qos`` is the signal model's metric whose agent stands in where no other fits.
    """
    wanted = [f"{algorithm}-{qos}"]
    if qos in _MIXED_METRICS:
        wanted.insert(0, f"{algorithm}-mixed")
    if qos == "none" and usual_qos != "ci":
        wanted = []  # The agents without QoS are symbol-level ones.
    if tracking:
        wanted = [f"{algorithm}-motion", f"{algorithm}-tracking", *wanted]
    for name in wanted:
        if name in shipped_names():
            return name, ""
    return f"{algorithm}-{usual_qos}", f"trained for {usual_qos}, not {qos}"
