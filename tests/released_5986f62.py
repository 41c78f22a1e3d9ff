"""What programs written against commit 5986f62 rely on, as plain data.

``data/released-5986f62.json`` holds what these functions returned under that commit, and is never rewritten. Only
released names are used here, except those in ``INTERNALS``.
"""

import dataclasses
import inspect
import pickle
import typing
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import released
import risdfrc

STORED = Path(__file__).parent / "data" / "formats" / "5986f62"
# These may move: correct the path here. Suites are found in ``released.fingerprints``.
INTERNALS = {"ray tracer": "risdfrc.sites.tracing.Tracer"}

WRAPPERS = ["PerPhase", "PhaseBatch", "RiseReward", "VectorPerPhase", "VectorRiseReward"]
SUBMODULE_NAMES = [
    *released.SUBMODULE_NAMES,
    "envs.linear.table.FEATURE_NAMES",
    "envs.single.RisDfrcEnv",
    "envs.vector.RisDfrcVectorEnv",
    *(f"envs.wrappers.{name}" for name in WRAPPERS),
]
COMMANDS = [*released.COMMANDS, "sweep", "export", "trace_site"]
SUITES = [*released.SUITES, "crowded", "shadowed", "one-bit", "street", "linear", "linear-rate"]
AGENTS = [*released.AGENTS, "ppo-channels", "ppo-mixed", "ppo-motion", "ppo-rate", "ppo-sinr"]
RUNS = ["run-shared", "run-gains", "run-mlp", "run-drop-in"]
DIRECT_OPTIONS = {"restarts": 1, "warm_start": None, "fixed_ris": False, "time_budget_s": None}
ADMM_OPTIONS = {"start": "paper", "curvature": None, "engine": "tuned", "max_iterations": 2}
SHARED_METHODS = {"direct": DIRECT_OPTIONS, "greedy-phase": {"levels": 4}, "random-phase": {}, "no-ris": {}}
METHODS = {
    "symbol": SHARED_METHODS | {"admm-mm": ADMM_OPTIONS, "admm-mm-paper": ADMM_OPTIONS, "sac": {}, "td3": {}},
    "linear": SHARED_METHODS | {"ao": {"max_iterations": 1, "tolerance_db": 0.005}},
}

SMALL = {"antennas": 4, "ris_elements": 8, "users": 2, "samples": 8}
SMALL |= {"clutter_angles_deg": (-30, 40), "clutter_range_bins": (0, 1)}
LINEAR = {"precoding": "linear", "qos": "sinr"}
RATE = {"precoding": "linear", "qos": "rate", "qos_rate": 8}
MODELS = {"symbol": {}, "linear": LINEAR}
TRACKING = {"control": "ris", "tracking": True}
ENVIRONMENTS = {
    "features": {},
    "channels": {"observation": "channels"},
    "prices": {"observation": "prices"},
    "prices, surface": {"observation": "prices", "control": "ris"},
    "prices, waveform": {"observation": "prices", "control": "waveform", "qos": "mmse"},
    "surface": {"control": "ris"},
    "tracking": TRACKING,
    "motion": TRACKING | {"observation": "motion"},
    "linear": LINEAR,
    "linear, rate": RATE,
    "linear, no qos": LINEAR | {"qos": "none"},
    "linear, channels": LINEAR | {"observation": "channels"},
    "linear, surface": LINEAR | {"control": "ris"},
    "linear, waveform": LINEAR | {"control": "waveform"},
    "linear, absolute": LINEAR | {"action": "absolute"},
    "linear, discrete": LINEAR | {"control": "ris", "action": "discrete", "phase_bits": 2},
    "linear, effects": LINEAR | {"phase_bits": 2, "min_amplitude": 0.2, "csi_error_db": -30, "reciprocal": True},
}
POLICY_ENVIRONMENTS = ["features", "channels", "prices", "surface", "motion", "linear", "linear, channels"]


def small(**changes):
    return risdfrc.Scenario(**SMALL | changes)


def compare(methods, suite, **keywords):
    return risdfrc.compare(methods, suite, workers=1, quiet=True, **keywords)


def plain(value):
    """Return a value as JSON data. A long array becomes its shape, its norm and three seeded projections."""
    if dataclasses.is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray) and value.ndim:
        numbers = np.concatenate([value.real.ravel(), value.imag.ravel()]).astype(float)
        norm = np.linalg.norm(numbers)
        probes = np.random.default_rng(0).standard_normal((3, numbers.size))
        # In dB, so that one absolute tolerance suits channels and waveforms.
        level_db = 20 * np.log10(norm) if norm else None
        return plain([value.shape, level_db, list(probes @ numbers / (norm or 1))])
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.item())
    if isinstance(value, float):
        return round(value, 6) if np.isfinite(value) else str(value)
    return value


def members(kind, names=()):
    """Return the public members that the package defines, with the arguments of those that are methods."""
    names = {*names, *getattr(kind, "_fields", ()), *getattr(kind, "__dataclass_fields__", ())}
    for base in kind.__mro__:
        if base.__module__.startswith("risdfrc"):
            names |= set(vars(base))
    found = {}
    for name in sorted(names):
        if not name.startswith("_") or name == "__call__":
            member = getattr(kind, name, None)
            found[name] = released.arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
    return found


def describe(name):
    thing = released.find(name)
    found = released.describe(name)
    if inspect.isclass(thing):
        found["members"] = members(thing)
    return found


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in choices(part)]


def flags(command):
    """Return each flag's default and choices."""
    options = released.find(f"scripts.{command}.Options")
    hints = typing.get_type_hints(options)
    return {
        each.name: [None if each.default is dataclasses.MISSING else repr(each.default), choices(hints[each.name])]
        for each in dataclasses.fields(options)
    }


def stored_sweep():
    """Return the sweep whose files are stored."""
    vary = {"power_dbw": [10, 20]}
    return partial(risdfrc.sweep, ["aim"], vary, scenario=small(), instances=2, workers=1, quiet=True)


def returned_members():
    """Return the members of the objects that public functions return."""
    comparison = risdfrc.load_comparison(STORED / "results-symbol")
    sweep = stored_sweep()()
    objects = {
        "row": comparison.rows[0],
        "summary": comparison.summaries["direct"],
        "estimate": sweep.points[0].sinr_db,
        "sweep": sweep,
        "sweep point": sweep.points[0],
        "linear metrics": risdfrc.solve(small(**LINEAR).draw(0), "aim").metrics,
        "torch score": torch_scores({})[0],
        "interface": risdfrc.load_agent("ppo-ci").interface,
        **{name: risdfrc.load_agent(name) for name in ("ppo-ci", "ppo-mixed", "ppo-channels", "ppo-sinr")},
    }
    return {name: members(type(each)) for name, each in objects.items()}


def ids():
    specs = [spec for name, spec in gym.registry.items() if name.startswith("RISDFRC")]
    return {spec.id: [spec.entry_point, spec.vector_entry_point, spec.kwargs] for spec in specs}


def make(name, **more):
    return gym.make("RISDFRC-v0", **SMALL | {"episode_steps": 3} | ENVIRONMENTS[name] | more)


def play(env, steps=4):
    """Return all that a reset and some steps with seeded actions return, and the spaces."""
    generator = np.random.default_rng(0)
    history = [env.reset(seed=5)]
    for _ in range(steps):
        action = generator.uniform(-1, 1, env.action_space.shape)
        if isinstance(env.action_space, gym.spaces.MultiDiscrete):
            action = (2 + 2 * action).astype(int)
        history.append(env.step(action))
        if history[-1][2] is True or history[-1][3] is True:
            history.append(env.reset())
    return [env.observation_space.shape, env.action_space.shape, history]


def play_single(name):
    env = make(name)
    return [play(env), env.unwrapped.design, env.unwrapped.instance.arrays(), env.unwrapped.task.sized.antennas]


def play_vector(name, mode, wrappers=()):
    keywords = SMALL | ENVIRONMENTS[name]
    env = gym.make_vec("RISDFRC-v0", 2, episode_steps=2, autoreset_mode=mode, **keywords)
    for wrapper in wrappers:
        env = released.find(f"envs.wrappers.{wrapper}")(env)
    *shapes, history = play(env)
    # The final observations are arrays of arrays.
    for *_, info in history:
        if "final_obs" in info:
            info["final_obs"] = np.stack(list(info["final_obs"]))
    return [shapes, history]


def play_wrapped(wrapper):
    return play(released.find(f"envs.wrappers.{wrapper}")(make("features")))


def play_agent(run):
    """Return an agent's first actions, and the info after a few steps."""
    agent = risdfrc.load_agent(run)
    name = str(run)
    scenario = {"ppo-sinr": LINEAR, "ppo-rate": RATE}.get(name, {})
    if name in ("ppo-zf", "ppo-mmse", "ppo-none"):
        scenario = {"qos": name.removeprefix("ppo-")}
    sizes = SMALL if name in AGENTS else {"scenario": STORED / "tiny.toml"}
    env = gym.make("RISDFRC-v0", **sizes | scenario | dataclasses.asdict(agent.interface))
    if hasattr(agent, "for_task"):
        agent = agent.for_task(env.unwrapped.task)
    observation, _ = env.reset(seed=0)
    actions = []
    for _ in range(4):
        actions.append(agent(observation))
        observation, *_, info = env.step(actions[-1])
    return [agent.interface, actions[:2], info]


def score(model, method):
    result = risdfrc.solve(small(**MODELS[model]).draw(0), method)
    return [result.sinr_db, result.metrics.feasible]


def follow():
    rows = compare(["follow"], small(), instances=1, env={"tracking": True}).rows
    return [row.score_db for row in rows if row.method == "follow"]


def shared_policy(name):
    """Return the actions and values of a ``SharedPolicy`` with seeded weights."""
    import torch

    env = risdfrc.make_sb3_env("RISDFRC-v0", 2, **SMALL | ENVIRONMENTS[name])
    policy = risdfrc.SharedPolicy(env.observation_space, env.action_space, lambda _: 0.0, net_arch=[4])
    generator = np.random.default_rng(0)
    weights = {key: generator.normal(0, 0.3, each.shape) for key, each in sorted(policy.state_dict().items())}
    policy.load_state_dict({key: torch.tensor(each) for key, each in weights.items()})
    env.seed(0)
    observations = env.reset()
    found = []
    for _ in range(2):
        actions, _ = policy.predict(observations, deterministic=True)
        values = policy.predict_values(torch.tensor(observations)).detach().numpy()
        observations, rewards, *_ = env.step(actions)
        found.append([actions, values, rewards])
    return found


def saved_model(name):
    from stable_baselines3 import PPO

    env = risdfrc.make_sb3_env("RISDFRC-v0", 2, **SMALL | ENVIRONMENTS[name])
    model = PPO.load(STORED / f"model-{name}.zip", env, device="cpu")
    env.seed(0)
    actions, _ = model.predict(env.reset(), deterministic=True)
    steps = model.num_timesteps
    return [actions, model.policy.interface, model.learn(8, reset_num_timesteps=False).num_timesteps - steps]


def torch_scores(changes):
    import torch

    instance = small(**changes).draw(0)
    design = risdfrc.solve(instance, "random-action").raw_design
    parts = [torch.tensor(part[None], requires_grad=True) for part in (design.waveform, design.reflection)]
    scores = risdfrc.torch_score([instance], *parts)
    (scores[1] - scores[0]).sum().backward()
    return scores, [part.grad.numpy() for part in parts]


def torch_values(changes):
    scores, gradients = torch_scores(changes)
    return [[each.item() for each in scores], gradients]


def stored_design(model, suffix):
    instance = risdfrc.load_instance(STORED / f"instance-{model}.{suffix}")
    design = risdfrc.load_design(STORED / f"design-{model}.{suffix}")
    return [instance, instance.fingerprint(), design, risdfrc.evaluate(instance, design)]


def stored_results(model):
    comparison = risdfrc.load_comparison(STORED / f"results-{model}")
    means = {name: summary.mean_db for name, summary in comparison.summaries.items()}
    return [comparison, means]


def stored_stack():
    (stack,) = (STORED / "results-symbol" / "designs").glob("*aim.mat")
    rows = compare({"stack": str(stack)}, STORED / "tiny.toml", instances=2).rows
    return [row.score_db for row in rows if row.method == "stack"]


@cache
def unpickled():
    return pickle.loads((STORED / "objects.pickle").read_bytes())


def stored_objects():
    objects = unpickled()
    scenarios = [objects[name] for name in ("scenario", "site")]
    instance = objects["instance"]
    result = objects["result"]
    return [
        [scenario.draw(0).arrays() for scenario in scenarios],
        [instance, result, objects["linear result"], objects["comparison"]],
        risdfrc.evaluate(instance, result.design),
    ]


BEHAVIOUR = {
    **{f"id {name}": lambda name=name: play(gym.make(name), 2) for name in ids()},
    **{f"episode {name}": partial(play_single, name) for name in ENVIRONMENTS},
    "episode site": lambda: play(gym.make("RISDFRC-v0", scenario=STORED / "site.toml", episode_steps=3)),
    **{f"vector {mode}": partial(play_vector, "features", mode) for mode in ("NextStep", "SameStep")},
    "vector linear": partial(play_vector, "linear", "NextStep"),
    "vector wrappers": partial(play_vector, "features", "NextStep", ["VectorRiseReward", "VectorPerPhase"]),
    **{f"wrapper {name}": partial(play_wrapped, name) for name in ("PerPhase", "PhaseBatch", "RiseReward")},
    **{f"suite {name}": partial(released.fingerprints, name) for name in SUITES},
    **{f"agent {name}": partial(play_agent, name) for name in AGENTS},
    **{f"policy {name}": partial(shared_policy, name) for name in POLICY_ENVIRONMENTS},
    **{
        f"score {model} {method}": partial(score, model, method)
        for model in MODELS
        for method in ("aim", "gradient", "random-action", "ppo")
    },
    "score follow": follow,
    **{f"torch {model}": partial(torch_values, changes) for model, changes in MODELS.items()},
    **{
        f"stored {model}.{suffix}": partial(stored_design, model, suffix)
        for model in ("symbol", "linear", "site")
        for suffix in ("npz", "mat")
    },
    "stored site": lambda: risdfrc.load_scenario(STORED / "site.toml").draw(0),
    "stored export": lambda: risdfrc.load_instances(STORED / "export.mat"),
    "stored stack": stored_stack,
    "stored objects": stored_objects,
    **{f"stored results {model}": partial(stored_results, model) for model in MODELS},
    **{f"stored {run}": partial(play_agent, STORED / run) for run in RUNS},
    **{f"stored model {name}": partial(saved_model, name) for name in ("features", "channels", "linear")},
}
