"""A user's own problem: an objective and constraints, stated in torch on the plain model."""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risdfrc.design import Design
from risdfrc.errors import InputError, checked_float, warn
from risdfrc.instance import Instance
from risdfrc.metrics import Metrics, extended
from risdfrc.model import Channels, Model, hardware_reflection, power
from risdfrc.objective import Objective, objective_of
from risdfrc.projection import Variables, project
from risdfrc.provenance import source_digest
from risdfrc.scenario import Scenario
from risdfrc.signal_model import Entry, MethodTable, SignalModel, signal_model

# Seven is seldom a size of the instance too, so an axis that is mistaken for the batch shows.
_PROBE_DESIGNS = 7
# A constraint whose values are not this many times the tolerance would hold for almost any design.
_LEAST_TOLERANCES = 100
# Enough to put a failure below nearly all random designs. An environment scores them at every reset.
_RANDOM_DESIGNS = 16
# Each costs as much as a repair.
_PROJECTED_DESIGNS = 3
# These are imported by name, so no digest would follow them.
_BY_NAME = ("risdfrc.optimal.direct.general", "risdfrc.envs.problem_simulator")
_METHODS = ("direct", "gradient", "random-phase", "no-ris")


class Problem(Objective):
    """An objective and constraints of your own, as functions of ``s``, a batch of B designs in torch.

    ``s`` is a ``risdfrc.model.Model``, in linear units. The scenario's power constraint, hardware and QoS still apply.
    Pass the problem as ``problem=`` to ``evaluate``, ``solve``, ``gym.make``, ``compare`` or ``sweep``.

    A higher score is always better, so a quantity that is minimised is **scored and shown as its negative**: a CRB of
    −40 dB scores 40, under the title "−crb".

    Args:
        maximize: From ``s`` to a real tensor (B,), or (B, C) to maximise its smallest entry.
        minimize: The same, in place of ``maximize``. Of (B, C), the largest entry counts.
        subject_to: From ``s`` to a dict of named real tensors, (B,) or (B, C) each, at least zero where met.
        unit: The objective's, for tables and plots.
        name: What tables, plots and stored results call the problem.
        max_amplitude: Makes each RIS amplitude |φ_n| a variable, from 0 to this limit.
        tolerance: A constraint is met down to minus this, in its own unit.
        scale: A large difference in score. Tables print thousandths of it, and rewards are measured by it.
        scenario: The scenario to use where none is given.
        check: Is called with ``s`` on new channels, and raises an ``InputError`` if the problem does not fit them.

    Raises:
        InputError: An argument is wrong. Later, wherever the problem is used: a function returns a wrong shape, a
            NaN, an infinity or a complex value, or has no gradient.

    Example:
        >>> problem = risdfrc.Problem(
        ...     maximize=lambda s: 10 * s.user_sinr.log10(),
        ...     subject_to=lambda s: {"radar": s.radar_sinr.log10() - 1},
        ...     unit="dB",
        ... )
        >>> risdfrc.solve(risdfrc.Scenario(precoding="linear", qos="none").draw(0), "direct", problem=problem).score
    """

    key = "score"
    label = "score"
    failure_note = "A failure scores as far below the worst of some random designs as the best of them is above it."
    direct_search = Entry("risdfrc.optimal.direct.general", "GeneralSearch")

    def __init__(
        self,
        *,
        maximize: Callable[[Model], Tensor] | None = None,
        minimize: Callable[[Model], Tensor] | None = None,
        subject_to: Callable[[Model], Mapping[str, Tensor]] | None = None,
        unit: str = "",
        name: str = "problem",
        max_amplitude: float | None = None,
        tolerance: float = 1e-4,
        scale: float = 10.0,
        scenario: Scenario | None = None,
        check: Callable[[Model], None] | None = None,
    ) -> None:
        if (maximize is None) == (minimize is None):
            raise InputError("a Problem takes either maximize or minimize; give exactly one of them")
        functions = {"maximize": maximize, "minimize": minimize, "subject_to": subject_to, "check": check}
        for role, function in functions.items():
            if function is not None and not callable(function):
                raise InputError(
                    f"{role} must be one function, not a {type(function).__name__}; write {role}=lambda s: …"
                )
        if scenario is not None and not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a risdfrc.Scenario, not {scenario!r:.60}")
        self.scenario = scenario
        self.maximize = maximize
        self.minimize = minimize
        self.subject_to = subject_to
        self.check = check
        self.unit = _checked_text("unit", unit, least=0)
        self.name = _checked_text("name", name, least=1)
        self.max_amplitude = None if max_amplitude is None else checked_float("max_amplitude", max_amplitude, 1e-3, 1e6)
        self.tolerance = checked_float("tolerance", tolerance, 0, 1e30)
        self.scale = checked_float("scale", scale, 1e-30, 1e30)
        self.decimals = max(3 - round(math.log10(self.scale)), 0)
        self.tie_tolerance = 1e-6 * self.scale
        self.source: str | None = None

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, unit={self.unit!r})"

    def __deepcopy__(self, memo: dict) -> "Problem":
        # Gymnasium copies its arguments, and a copy would not be equal to the original.
        return self

    def __eq__(self, other: object) -> bool:
        same_source = isinstance(other, Problem) and self.source is not None and self.source == other.source
        return self is other or same_source

    def __hash__(self) -> int:
        return id(self) if self.source is None else hash(self.source)

    def changed(self, *, source: str | None = None, **changes: Any) -> "Problem":
        """Return a copy with some arguments changed.

        Args:
            source: A text that changes whenever the copy might, which lets its jobs be cached and run on workers.
            **changes: New values of the constructor's arguments.

        Returns:
            The new problem, checked like any other.
        """
        arguments = {name: getattr(self, name) for name in inspect.signature(Problem).parameters}
        problem = Problem(**(arguments | changes))
        problem.source = source
        return problem

    @property
    def identity(self) -> str | None:
        """The problem's ``source``, if it has one, and a digest of our code that scores and solves it."""
        return self.source and f"{self.source} {source_digest(__name__, *_BY_NAME)}"

    @property
    def title(self) -> str:  # type: ignore[override]
        """The name, with a minus sign if the quantity is minimised."""
        return self.name if self.minimize is None else f"−{self.name}"

    def entries(self, s: Model, finite: bool = True) -> Tensor:
        """Return what is maximised, (B, C); the score is the smallest entry. ``finite=False`` lets NaNs through."""
        role = "maximize" if self.minimize is None else "minimize"
        values = _checked_values(lambda: self._describe(role), self._call(role, s), s, finite)
        if values.shape[1] == 0:
            raise InputError(f"{self._describe(role)} returned no entries: its shape is {tuple(values.shape)}")
        return values if self.minimize is None else -values

    def margins(self, s: Model, finite: bool = True) -> dict[str, Tensor]:
        """Return each named constraint, (B, C), at least zero where it is met. The scenario's QoS is not among them."""
        if self.subject_to is None:
            return {}
        named = self._call("subject_to", s)
        if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
            raise InputError(
                f"{self._describe('subject_to')} returned a {type(named).__name__}, but must return a dict from names "
                "to tensors, such as {'radar': s.radar_sinr - 10}"
            )
        return {
            name: _checked_values(partial(self._describe, "subject_to", name), values, s, finite)
            for name, values in named.items()
        }

    def check_fits(self, s: Model) -> None:
        """Raise an ``InputError`` if the problem cannot be posed on the channels of ``s``."""
        if self.max_amplitude is not None and s.channels.physics.min_amplitude < 1:
            raise InputError(
                f"the problem {self.name!r} makes the RIS amplitudes variables, but min_amplitude ties them to the "
                "phases; leave out max_amplitude or min_amplitude"
            )
        if self.check is not None and (answer := self.check(s)) is not None:
            raise InputError(f"{self._describe('check')} returned {answer!r:.60}; to refuse, raise an InputError")

    def probe(self, instance: Instance) -> None:
        """Try the functions on random designs, and raise an ``InputError`` for a fault that would mislead a method."""
        channels = Channels.of([instance])
        self.check_fits(random_designs(channels, 1))
        drawn = random_designs(channels, _PROBE_DESIGNS)
        variables = [drawn.waveform.requires_grad_(), drawn.reflection.requires_grad_()]
        with torch.enable_grad():
            together = self._outputs(drawn)
        with torch.no_grad():
            alone = self._outputs(Model(drawn.channels, drawn.waveform[:1], drawn.reflection[:1]))
        for (role, name), values in together.items():
            who = self._describe(role, name)
            if values.numel() == 0:
                continue
            size = float(values.detach().abs().max())
            first = alone.get((role, name), torch.empty(0))
            if first.shape != values[:1].shape or not torch.allclose(first, values[:1], rtol=0, atol=1e-4 * size):
                raise InputError(
                    f"{who} gives a design another value alone than in a batch; "
                    "reduce over every axis but the first, and draw no random numbers"
                )
            weights = torch.rand(values.shape, dtype=values.dtype, generator=torch.Generator().manual_seed(0))
            gradients = torch.autograd.grad(values, variables, weights, retain_graph=True, materialize_grads=True)
            if not all(gradient.isfinite().all() for gradient in gradients):
                raise InputError(f"{who} has a gradient that is not finite; look for a root or a logarithm of zero")
            # Without the RIS, an objective may rightly be constant.
            if name is None and instance.ris_elements and not any(gradient.any() for gradient in gradients):
                raise InputError(f"{who} has a gradient of zero; replace rounding or a threshold by something smooth")
            if name is not None and 0 < size < _LEAST_TOLERANCES * self.tolerance:
                warn(
                    f"{who} is only about {size:.1g} in size, so the tolerance of {self.tolerance:g} hides its "
                    "violations; scale it to order one, or lower the problem's tolerance"
                )

    def measured(self, instance: Instance, design: Design, metrics: Metrics) -> Metrics:
        """Add the score and the named constraints to a design's metrics."""
        s = Model.of(instance, design)
        self.check_fits(s)
        with torch.no_grad():
            score = float(self.entries(s).min())
        worst = self._worst_margins(s)
        return extended(metrics, score, worst, self._violated(worst))

    def repaired(self, instance: Instance, design: Design) -> Design:
        """Move a design's waveform, and any variable amplitudes, into the named constraints and the QoS."""
        s = Model.of(instance, design)
        self.check_fits(s)
        if not self._violated(self._worst_margins(s)):
            return design
        variables = Variables(self, instance if design.reflection.size else instance.without_ris(), s.waveform.shape[2])
        return variables.design(project(variables, variables.of(design))[0])

    def score(self, metrics: Any) -> float:
        """Return the score that ``evaluate`` found."""
        return metrics.score

    def failure_scores(self, channels: Channels) -> np.ndarray:
        """Return for each of I instances the worst score of some random designs, less the range of their scores."""
        scores = self._random_scores(channels)
        return scores.min(axis=0) - self._spread(scores)

    def failure_score(self, instances: Sequence[Instance]) -> float:
        """Return the lowest of the instances' ``failure_scores``, or less where the constraints cost more.

        Constraints may force every feasible design below the random ones, and a failure would then tie with the
        optimum. So the worst design is also sought among random ones that are projected on the constraints.
        """
        floors = []
        for instance in instances:
            channels = Channels.of([instance])
            scores = self._random_scores(channels)
            drawn = random_designs(channels, _RANDOM_DESIGNS)
            variables = Variables(self, instance, drawn.waveform.shape[2])
            designs = list(map(Design, drawn.waveform.numpy(), drawn.reflection.numpy()))[:_PROJECTED_DESIGNS]
            rows = np.array([project(variables, variables.of(each), move_phases=True)[0] for each in designs])
            with torch.no_grad():
                projected = self.entries(variables.model(torch.from_numpy(rows))).min()
            floors.append(min(scores.min(), float(projected)) - self._spread(scores).item())
        return float(min(floors))

    def methods(self, model: SignalModel) -> MethodTable:
        """Return the methods that take any problem."""
        solvers = {name: model.methods.solvers[name] for name in _METHODS}
        return MethodTable(always=("direct", "gradient"), solvers=solvers, agents=())

    def _worst_margins(self, s: Model) -> dict[str, float]:
        with torch.no_grad():
            return {name: float(values.min()) for name, values in self.margins(s).items() if values.numel()}

    def _violated(self, worst_margins: dict[str, float]) -> tuple[str, ...]:
        return tuple(name for name, margin in worst_margins.items() if margin < -self.tolerance)

    def _random_scores(self, channels: Channels) -> np.ndarray:
        """Return the scores of the same random designs on each instance, (designs, I)."""
        drawn = random_designs(channels, _RANDOM_DESIGNS)
        count = len(channels.bs_to_ris)
        designs = zip(drawn.waveform, drawn.reflection, strict=True)
        batches = [Model(channels, each.expand(count, -1, -1), phi.expand(count, -1)) for each, phi in designs]
        self.check_fits(batches[0])
        with torch.no_grad():
            return np.array([self.entries(s).amin(1).numpy() for s in batches])

    def _spread(self, scores: np.ndarray) -> np.ndarray:
        """Return the range of each instance's random scores, or ``scale`` if all are equal, as their power is."""
        spread = np.ptp(scores, axis=0)
        return np.where(spread > 1e-9 * np.abs(scores).max(axis=0), spread, self.scale)

    def _outputs(self, s: Model) -> dict[tuple[str, str | None], Tensor]:
        """Return the values of the objective and of each constraint, under the function's role and the name."""
        outputs: dict[tuple[str, str | None], Tensor] = {}
        outputs["maximize" if self.minimize is None else "minimize", None] = self.entries(s)
        return outputs | {("subject_to", name): values for name, values in self.margins(s).items()}

    def _call(self, role: str, s: Model) -> Any:
        try:
            return getattr(self, role)(s)
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{self._describe(role)} failed: {cause}") from error

    def _describe(self, role: str, constraint: str | None = None) -> str:
        """Return where a message's reader finds the function, as in "maximize=gain (study.py, line 7)"."""
        function = getattr(self, role)
        text = f"{role}={getattr(function, '__name__', type(function).__name__)}"
        if code := getattr(function, "__code__", None):
            file = re.split(r"[/\\]", code.co_filename)[-1]
            text += f" ({file}, line {code.co_firstlineno})"
        return text if constraint is None else f"the constraint {constraint!r} of {text}"


def random_designs(channels: Channels, count: int) -> Model:
    """Return designs at full power, with random waveforms and RIS phases: the same ones in every call."""
    physics: Any = channels.physics
    model = signal_model(physics)
    generator = np.random.default_rng(0)
    shape = (count, physics.antennas, model.columns(physics), 2)
    waveform = torch.view_as_complex(torch.tensor(generator.normal(size=shape)))
    if model.constant_modulus:
        waveform = waveform.sgn() * math.sqrt(channels.power_w / physics.antennas)
    else:
        waveform = waveform * (channels.power_w / power(waveform).sum((1, 2), keepdim=True)).sqrt()
    phases = torch.tensor(generator.uniform(-np.pi, np.pi, (count, physics.ris_elements)))
    amplitude = min(objective_of(physics).max_amplitude or 1.0, 1.0)
    return Model(channels, waveform, amplitude * hardware_reflection(physics, phases))


def _checked_text(name: str, value: Any, least: int) -> str:
    if not isinstance(value, str) or not value.isprintable() or not least <= len(value.strip()) <= 60:
        raise InputError(f"{name} must be one line of {least} to 60 characters, not {value!r:.80}")
    return value.strip()


def _checked_values(who: Callable[[], str], values: Any, s: Model, finite: bool) -> Tensor:
    """Return a function's result as (B, C) in double precision, or raise an error that begins with ``who()``."""
    count = len(s.waveform)
    if not isinstance(values, Tensor):
        raise InputError(f"{who()} returned a {type(values).__name__}, but must return a torch tensor made from s")
    if values.is_complex():
        raise InputError(f"{who()} returned complex values; take their .real, or their .abs()")
    if not values.is_floating_point():
        raise InputError(f"{who()} returned {values.dtype}, which has no gradient; for a >= b, return a - b")
    if values.ndim not in (1, 2) or len(values) != count:
        raise InputError(
            f"{who()} returned the shape {tuple(values.shape)} for B = {count} designs, but must return (B,) or "
            "(B, C); keep the first axis, and reduce or flatten the others"
        )
    if finite and not values.isfinite().all():
        found = "a NaN" if values.isnan().any() else "an infinity"
        raise InputError(f"{who()} returned {found}; look for a logarithm, a root or a division that needs a clamp")
    differentiated = torch.is_grad_enabled() and s.waveform.requires_grad and s.reflection.requires_grad
    if differentiated and values.numel() and not values.requires_grad:
        raise InputError(f"{who()} has no gradient; compute it from s in torch, without detach(), item() or NumPy")
    return (values[:, None] if values.ndim == 1 else values).double()
