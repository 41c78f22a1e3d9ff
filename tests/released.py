"""What programs rely on, as plain data. Run under a release, this prints the record for ``test_released``."""

import dataclasses
import inspect
import json
from importlib import import_module

import gymnasium as gym
import numpy as np

import risdfrc

SUBMODULE_NAMES = ["envs.features.FEATURE_NAMES", "agents.sb3_env.SB3VecEnv"]
COMMANDS = ["train", "train_ppo", "solve", "compare", "reproduce", "benchmark"]
EFFECTS = {"phase_bits": 2, "min_amplitude": 0.2, "csi_error_db": -30, "qos_margin_db": 20, "target_doppler": 0.1}
EPISODES = [
    *((f"RISDFRC{name}-v0", {}) for name in ("", "-Small", "-Large", "-RIS", "-Tracking")),
    *(("RISDFRC-Small-v0", {"qos": qos}) for qos in ("zf", "mmse", "none")),
    ("RISDFRC-Small-v0", EFFECTS),
    ("RISDFRC-Small-v0", {"reciprocal": True, "bs_ris_rician_factor": 2, "user_rician_factor": 1}),
    ("RISDFRC-Small-v0", {"control": "waveform", "observation": "channels"}),
    ("RISDFRC-Small-v0", {"action": "absolute", "episode_steps": 3, "penalty_weight": 5}),
    ("RISDFRC-Small-v0", {"control": "ris", "action": "discrete", "phase_bits": 2, "observation": "channels"}),
]
SUITES = ["paper", "zf", "mmse", "blocked", "high-qos", "dense-clutter", "large", "impaired", "tracking"]
AGENTS = ["ppo-ci", "ppo-mmse", "ppo-zf", "ppo-none", "ppo-tracking", "sac-ci", "td3-ci"]


def find(name):
    module, _, last = f"risdfrc.{name}".rpartition(".")
    return getattr(import_module(module), last)


def arguments(function):
    """Return each argument's kind and default, in order."""
    return {p.name: [p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()}


def describe(name):
    thing = find(name)
    if not callable(thing):
        return {"value": list(thing)}
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    members = {each for each in dir(thing) if not each.startswith("_")} - set(dir(Exception))
    members |= {each.name for each in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
    if name.endswith("SB3VecEnv"):
        members &= set(vars(thing))
    found = {"module": thing.__module__, "members": sorted(members)}
    return found if issubclass(thing, Exception) else found | {"arguments": arguments(thing)}


def flags(command):
    return {each.name: repr(each.default) for each in dataclasses.fields(find(f"scripts.{command}.Options"))}


def episode(name, keywords):
    """Return a few projections of each observation, the reward and the ends, over two seeded episodes' steps."""
    env, generator, steps = gym.make(name, **keywords), np.random.default_rng(0), []
    probes = generator.standard_normal((2, *env.observation_space.shape)) / env.observation_space.shape[0] ** 0.5
    discrete = keywords.get("action") == "discrete"
    for seed in (5, None):
        observation, _ = env.reset(seed=seed)
        steps.append([*probes @ observation, 0, 0, 0])
        while not any(steps[-1][-2:]):
            action = generator.uniform(-1, 1, env.action_space.shape)
            observation, *outcome, _ = env.step((2 + 2 * action).astype(int) if discrete else action)
            steps.append([*probes @ observation, *outcome])
    return np.array(steps, float)[[0, 1, 2, len(steps) // 2 - 1, len(steps) // 2, -1]].round(6).tolist()


def fingerprints(suite):
    return [case.fingerprint for case in find("study.suites.find_suite")(suite, 2).cases]


def actions(agent):
    observation = np.random.default_rng(0).uniform(-1, 1, 19 * 4).astype(np.float32)
    return risdfrc.load_agent(agent)(observation).astype(float).round(6).tolist()


if __name__ == "__main__":
    specs = [spec for name, spec in gym.registry.items() if name.startswith("RISDFRC")]
    record = {
        "names": {name: describe(name) for name in [*risdfrc.__all__, *SUBMODULE_NAMES]},
        "flags": {command: flags(command) for command in COMMANDS},
        "entry points": {spec.id: [spec.entry_point, spec.vector_entry_point] for spec in specs},
        "episodes": [[name, keywords, episode(name, keywords)] for name, keywords in EPISODES],
        "fingerprints": {suite: fingerprints(suite) for suite in SUITES},
        "actions": {agent: actions(agent) for agent in AGENTS},
    }
    print(json.dumps(record).replace("]}, ", "]},\n").replace("]]], ", "]]],\n").replace("}}, ", "}},\n"))
