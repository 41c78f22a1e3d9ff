"""A batch of episodes: the state behind the single and the vector environment."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from risdfrc.channels import draw_arrays, draw_pulse_arrays
from risdfrc.design import Design
from risdfrc.envs.step import Rules, State, has_nan, step_kernel
from risdfrc.envs.task import Task
from risdfrc.envs.threads import run_split
from risdfrc.errors import InputError, warn
from risdfrc.instance import ESTIMATES, Instance
from risdfrc.kernels.arrays import ProblemArrays, new_signals
from risdfrc.kernels.compiled import only_overload
from risdfrc.kernels.packing import batch_of_one, pack_batch, unpack_design
from risdfrc.kernels.surface import set_reflection
from risdfrc.optimal.initialisation import round_trip_start
from risdfrc.physics import Physics

MEMORY_LIMIT_BYTES = 16 << 30
# Drawing in batches of this many keeps the temporaries in the processor's cache.
_DRAW_BATCH = 32
_MAKING_BATCHES = threading.Lock()


class Simulator:
    """The instances, phases and scores of ``count`` environments."""

    def __init__(self, task: Task, count: int, threads: int = 1) -> None:
        interface, sized = task.interface, task.sized
        self.task, self.count, self.threads = task, count, threads
        self.pulses = interface.episode_steps + 1 if interface.tracking else 1
        _check_memory(task, count, self.pulses)
        self._waveform_phases = task.waveform_variables
        self._action_shape = (count, len(task.controlled))
        self._observation_shape = (count, task.observation_size)
        self._rules = Rules(
            task.controlled.start,
            interface.action != "relative",
            interface.tracking,
            interface.episode_steps,
            interface.penalty_weight,
        )
        phases = np.zeros((count, self._waveform_phases + sized.ris_elements))
        memory = np.zeros((count, task.observation.memory_size(sized)))
        self.state = State(phases, np.zeros(count, np.int64), np.ones(count, bool), np.zeros((count, 3)), memory)
        self._advance_kernel = step_kernel(task.dynamics, task.observation)
        self._actions = np.zeros(self._action_shape)
        # The known problems and, once they differ anywhere, the true ones.
        self._batches: list[ProblemArrays] = []
        # For each environment, a function from the pulse to the instance: building one is too slow to do eagerly.
        self._sources: list[Callable[[int], Instance] | None] = [None] * count

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_advance_kernel": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_advance_kernel": step_kernel(state["task"].dynamics, state["task"].observation)}

    def new_observations(self) -> np.ndarray:
        """Return fresh room for a batch of observations, so that none that was returned is ever written again."""
        return np.empty(self._observation_shape, np.float32)

    def reset(
        self, envs: np.ndarray, generators: Sequence[np.random.Generator], given: Any, observations: np.ndarray
    ) -> None:
        """Start episodes in ``envs``, each with its generator, on the ``given`` instance or on new ones."""
        if given is not None or self.task.instances:
            for env, generator in zip(envs, generators, strict=True):
                pool = self.task.instances
                self._take(env, pool[generator.integers(len(pool))] if given is None else given)
        else:
            self._draw_on_threads(envs, generators)
        interface, phases = self.task.interface, self.state.variables
        for env, generator in zip(envs.tolist(), generators, strict=True):
            generator.random(out=phases[env])
        phases[envs] = (2 * phases[envs] - 1) * np.pi
        if interface.tracking or interface.control == "waveform":
            for env in envs:
                phases[env, self._waveform_phases :] = round_trip_start(self._known(env))
        self.state.steps[envs] = 0
        self.state.memory[envs] = 0
        self._actions[envs] = 0
        self.observe(envs, observations)

    def observe(self, envs: np.ndarray, observations: np.ndarray) -> None:
        """Write the current observations of ``envs``."""
        if len(envs):
            self._advance(envs, False, observations)

    def step(self, envs: np.ndarray, actions: np.ndarray, observations: np.ndarray) -> None:
        """Apply checked actions, which have a row for every environment, to ``envs``."""
        self._actions = actions
        self._advance(envs, True, observations)

    def checked_actions(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Return actions of the given shape as the kernel takes them, or raise an error that names the fault."""
        try:
            array = np.asarray(actions)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            raise InputError(f"an action must be an array of real numbers of shape {shape}, not of {array.dtype}")
        if array.shape != shape:
            raise InputError(f"the action has shape {array.shape}, but this environment takes {shape}")
        array = array.astype(float, order="C").reshape(self._action_shape)
        if has_nan(array):
            raise InputError(f"the action has a NaN at index {np.argwhere(np.isnan(array.reshape(shape)))[0].tolist()}")
        if self.task.interface.action == "discrete":
            levels = self.task.levels
            if not np.isin(array, range(levels)).all():
                raise InputError(f"a discrete action must hold whole numbers from 0 to {levels - 1}")
            array = (2 * array / levels + 1) % 2 - 1
        return array

    def instance(self, env: int) -> Instance:
        """Return an environment's instance; in tracking, that of its latest pulse."""
        source = self._sources[env]
        if source is None:
            raise InputError("there is no instance before the first reset; call reset() first")
        return source(int(self.state.steps[env]) if self.pulses > 1 else 0)

    def design(self, env: int) -> Design:
        """Return an environment's current design."""
        instance, problem, phases = self.instance(env), self._known(env), self.state.variables[env]
        signals = new_signals(problem)
        self.task.model.set_waveform(signals, phases)
        set_reflection(problem, signals, phases[self._waveform_phases :])
        return unpack_design(instance, signals)

    def _known(self, env: int) -> ProblemArrays:
        return ProblemArrays(*(array[env * self.pulses] for array in self._batches[0]))

    def _advance(self, envs: np.ndarray, moving: bool, observations: np.ndarray) -> None:
        known, truth = self._batches[0], self._batches[-1]
        kernel = only_overload(self._advance_kernel)
        run_split(
            lambda share: kernel(known, truth, self.state, self._rules, share, self._actions, moving, observations),
            envs,
            self.threads,
        )

    def _draw_on_threads(self, envs: np.ndarray, generators: Sequence[np.random.Generator]) -> None:
        def draw(share: np.ndarray) -> None:
            self._draw(envs[share], [generators[i] for i in share.tolist()])

        run_split(draw, np.arange(len(envs)), self.threads)

    def _draw(self, envs: np.ndarray, generators: Sequence[np.random.Generator]) -> None:
        scenario = self.task.scenario
        if self.pulses > 1:
            for env, generator in zip(envs, generators, strict=True):
                arrays = draw_pulse_arrays(scenario, generator, self.pulses)
                self._store(env * self.pulses + np.arange(self.pulses), scenario, arrays)
                self._sources[env] = partial(scenario.instance_from, arrays)
            return
        for first in range(0, len(envs), _DRAW_BATCH):
            rows = envs[first : first + _DRAW_BATCH]
            arrays = draw_arrays(scenario, generators[first : first + _DRAW_BATCH])
            self._store(rows, scenario, arrays)
            for row, env in enumerate(rows.tolist()):
                self._sources[env] = partial(_drawn_instance, scenario, arrays, row)

    def _take(self, env: int, given: Any) -> None:
        if self.pulses > 1 and not isinstance(given, Sequence):
            warn("one instance cannot move, so there is nothing to track; give the episode's pulses, or a scenario")
        pulses = tuple(given) if isinstance(given, Sequence) else (given,) * self.pulses
        if len(pulses) != self.pulses:
            raise InputError(f"an episode takes one Instance or a list of {self.pulses}, not of {len(pulses)}")
        for instance in pulses:
            self.task.check_fits(instance)
        exact = True
        for pulse, instance in enumerate(pulses):
            self._store(np.array([env * self.pulses + pulse]), instance, batch_of_one(instance), with_truth=True)
            exact &= _is_exact(instance, instance.arrays())
        self.state.exact[env] = exact
        self._sources[env] = pulses.__getitem__

    def _store(
        self, rows: np.ndarray, physics: Physics, arrays: dict[str, np.ndarray], with_truth: bool = False
    ) -> None:
        """Write the known problems into their rows, and the true ones where they are needed."""
        exact = _is_exact(physics, arrays)
        self.state.exact[rows // self.pulses] = exact
        known = pack_batch(physics, arrays, known=True)
        packed = [known, pack_batch(physics, arrays)] if not exact else [known] * (1 + with_truth)
        for index, problems in enumerate(packed):
            with _MAKING_BATCHES:
                if index == len(self._batches):
                    size = self.count * self.pulses
                    self._batches.append(ProblemArrays(*(np.zeros((size, *p.shape[1:]), p.dtype) for p in problems)))
            for stored, part in zip(self._batches[index], problems, strict=True):
                stored[rows] = part


def _is_exact(physics: Physics, arrays: dict[str, np.ndarray]) -> bool:
    return not physics.qos_margin_db and not any(name in arrays for name in ESTIMATES)


def _drawn_instance(scenario: Any, arrays: dict[str, np.ndarray], row: int, _pulse: int) -> Instance:
    return scenario.instance_from(arrays, row)


def _check_memory(task: Task, count: int, pulses: int) -> None:
    s = task.sized
    links = 1 + s.clutter_sources + s.users
    # A problem is held as drawn, as known and as true; an observation and an action as returned and as being made.
    problem = 3 * 16 * (s.ris_elements * (s.antennas + links) + links * (s.antennas + s.samples))
    needed = count * (pulses * problem + 8 * task.observation_size + 24 * len(task.controlled) + 2000)
    if needed > MEMORY_LIMIT_BYTES:
        raise InputError(
            f"{count} environments of this size need about {needed / 2**30:.0f} GiB, above the limit of "
            f"{MEMORY_LIMIT_BYTES >> 30} GiB; use fewer, smaller or shorter ones"
        )
