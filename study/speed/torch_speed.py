"""``torch_score`` beside the same formulas in plain torch."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from risdfrc.agents.torch_score import torch_score
from risdfrc.envs.task import Interface
from risdfrc.errors import InputError
from risdfrc.instance import Instance
from risdfrc.kernels.packing import pack
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE
from risdfrc.scenario import Scenario
from risdfrc.study.speed.measuring import benchmark_instances, seconds_per_step
from risdfrc.study.terminal import table_text

_BATCH = 256


class PlainScore:
    """What a user would write, at its best: the echoes' Gram matrix, and tensors that are stacked once. CI only."""

    def __init__(self, instances: Sequence[Instance], dtype: torch.dtype) -> None:
        problems = [pack(instance) for instance in instances]
        self._first = instances[0]

        def stacked(arrays: list[np.ndarray]) -> torch.Tensor:
            return torch.tensor(np.stack(arrays), dtype=dtype)

        self._link = stacked([instance.bs_to_ris for instance in instances])
        self._ris = stacked([problem.ris_rows[0] + 1j * problem.ris_rows[1] for problem in problems])
        self._direct = stacked([problem.direct_rows for problem in problems])
        self._weights = stacked([problem.weights for problem in problems])
        self._delays = problems[0].delays[: 1 + self._first.clutter_sources].tolist()

    def __call__(self, waveforms: torch.Tensor, reflections: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the SINR in dB and the penalty."""
        echoes = len(self._delays)
        samples = self._first.samples
        phi = reflections[:, None]
        rows = self._direct + (self._ris * phi) @ self._link
        returns = rows[:, :echoes]
        if not self._first.reciprocal:
            returns = (self._direct[:, :echoes] + (self._ris[:, :echoes] * phi.conj()) @ self._link).conj()
        sent = rows @ waveforms / self._first.amplitude
        delayed = [torch.nn.functional.pad(sent[:, q], (delay, 0))[:, :samples] for q, delay in enumerate(self._delays)]
        pulses = torch.stack(delayed, dim=1) * self._weights[:, :echoes]
        gram = (returns.conj() @ returns.mT) * (pulses.conj() @ pulses.mT)
        nulled = gram[:, :1, 1:] @ torch.linalg.solve(gram[:, 1:, 1:] + torch.eye(echoes - 1), gram[:, 1:, :1])
        sinr_db = 10 * torch.log10((gram[:, 0, 0] - nulled[:, 0, 0]).real)
        return sinr_db, self._penalty(sent[:, echoes:], rows[:, echoes:], self._weights[:, echoes:])

    def _penalty(self, sent: torch.Tensor, rows: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        points = sent * weights - 1
        sin = np.sin(np.pi / self._first.psk_order)
        cos = np.cos(np.pi / self._first.psk_order)
        real = points.real
        imag = points.imag.abs()
        distance = torch.where(real * cos + imag * sin >= 0, imag * cos - real * sin, (real**2 + imag**2).sqrt())
        user_rms = (torch.linalg.vector_norm(rows, dim=2, keepdim=True) * weights[..., :1].abs()).clamp(min=1)
        return Interface.penalty_weight * ((distance > QOS_TOLERANCE) * (1 + distance / user_rms)).mean(dim=(1, 2))


def _backward(score: Callable[..., Any], design: Sequence[torch.Tensor]) -> int:
    sinr_db, penalty = score(*design)
    torch.autograd.grad((sinr_db - penalty).sum(), design)
    return 1


def torch_table(scenario: Scenario, draws: int) -> str:
    """Return the time of a forward and backward pass over a batch, on one thread."""
    if scenario.qos != "ci":
        raise InputError(f"the plain torch formulas cover qos='ci' only, not {scenario.qos!r}; leave this part out")
    batch = benchmark_instances(scenario, _BATCH)
    generator = np.random.default_rng(0)
    shapes = (_BATCH, scenario.antennas, scenario.samples), (_BATCH, scenario.ris_elements)
    waveforms, reflections = (np.exp(2j * np.pi * generator.random(shape)) for shape in shapes)
    double = [torch.tensor(part, requires_grad=True) for part in (batch[0].amplitude * waveforms, reflections)]
    single = [part.detach().to(torch.complex64).requires_grad_() for part in double]
    cases: dict[str, tuple[Any, list[torch.Tensor]]] = {
        "plain torch": (PlainScore(batch, torch.complex128), double),
        "plain torch, single precision": (PlainScore(batch, torch.complex64), single),
        "torch_score, a new batch of known instances": (partial(torch_score, batch), double),
        "torch_score": (partial(torch_score, batch), double),
    }
    # Only the last batch is kept stacked, so the first call after another batch pays for stacking.
    runners = {"another batch": partial(_backward, partial(torch_score, batch[:1]), [part[:1] for part in double])}
    runners |= {name: partial(_backward, *case) for name, case in cases.items()}
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        seconds = seconds_per_step(runners, 3 * draws, time.thread_time)
    finally:
        torch.set_num_threads(threads)
    rewards = {name: torch.sub(*score(*design)).detach() for name, (score, design) in cases.items()}
    rows = []
    for name in cases:
        error = (rewards[name] - rewards["plain torch"]).abs().max()
        speedup = seconds["plain torch"] / seconds[name]
        rows.append((name, f"{1e3 * seconds[name]:.2f}", f"{speedup:.1f}×", f"{error:.0e}"))
    header = ("function", "ms", "speed over plain torch", "largest difference, dB")
    return table_text(f"Forward and backward over {_BATCH} instances, median of {3 * draws} rounds", header, rows)
