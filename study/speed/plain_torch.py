"""What ``torch_score`` returns, from the plain model and autograd, which the benchmark times it against.

The plain side is at its best: its channels are stacked once, and single precision has a row of its own.
"""

import math
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from risdfrc.envs.task import Interface
from risdfrc.instance import sample_amplitude
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE
from risdfrc.model import Channels, Model

_SINGLE = {torch.complex128: torch.complex64, torch.float64: torch.float32}


def in_single_precision(channels: Channels) -> Channels:
    """Return the same channels in 32-bit numbers."""
    parts = {field.name: getattr(channels, field.name) for field in fields(channels)}
    tensors = {name: part for name, part in parts.items() if isinstance(part, Tensor) and part.dtype in _SINGLE}
    changes: dict[str, Any] = {name: part.to(_SINGLE[part.dtype]) for name, part in tensors.items()}
    return replace(channels, **changes)


def plain_score(channels: Channels, waveforms: Tensor, reflections: Tensor) -> tuple[Tensor, Tensor]:
    """Return the SINR in dB and the environment's penalty under ``qos="ci"``, (B,) each."""
    assert channels.symbols is not None
    s = Model(channels, waveforms, reflections)
    unit = (channels.user_noise_w * channels.qos_snr[:, None]).sqrt()
    from_apex = s.received * (1 / (unit * channels.symbols)) - 1
    along = from_apex.real
    across = from_apex.imag.abs()
    sin = math.sin(math.pi / channels.physics.psk_order)
    cos = math.cos(math.pi / channels.physics.psk_order)
    beside_an_edge = along * cos + across * sin >= 0
    distance = torch.where(beside_an_edge, across * cos - along * sin, (along**2 + across**2).sqrt())
    amplitude = sample_amplitude(channels.physics.power_dbw, waveforms.shape[1])
    user_rms = (torch.linalg.vector_norm(s.user_channels, dim=2, keepdim=True) * (amplitude / unit)).clamp(min=1)
    penalty = ((distance > QOS_TOLERANCE) * (1 + distance / user_rms)).mean(dim=(1, 2))
    return 10 * s.radar_sinr.log10(), Interface.penalty_weight * penalty
