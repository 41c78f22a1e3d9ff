"""The formulas of ``torch_score`` in plain torch, which the benchmark times it against."""

from collections.abc import Sequence

import numpy as np
import torch

from risdfrc.envs.task import Interface
from risdfrc.instance import Instance
from risdfrc.kernels.packing import pack
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE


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
