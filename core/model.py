"""The physics of both signal models in plain, batched torch: the manual's equations, to be read and built on.

``Channels`` holds what is given, and ``Model`` what follows from B designs. A ``Problem``'s functions are handed a
``Model``. All is in linear units and double precision. Tests hold it equal to the compiled kernels.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risdfrc.design import Design
from risdfrc.errors import InputError
from risdfrc.instance import Instance
from risdfrc.physics import Physics, known_qos, watts
from risdfrc.signal_model import signal_model

# Stands for no power at all, so that every SINR has a logarithm and every amplitude a derivative.
_TINY = 1e-30


def power(values: Tensor) -> Tensor:
    """Return |z|² of each entry. Unlike ``abs() ** 2`` it takes no square root."""
    return (values * values.conj()).real


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels and parameters of I instances, where I is 1 or the number of designs, so that they broadcast.

    Every channel to a user or a radar source is a row hᴴ, as in ``Instance``. Source 0 is the target, and the other Q
    are the clutter.
    """

    bs_to_ris: Tensor
    """G, (I, N, M)."""
    source_direct: Tensor
    """h_qᴴ, (I, 1 + Q, M)."""
    source_ris: Tensor
    """h_rqᴴ, (I, 1 + Q, N)."""
    user_direct: Tensor
    """h_kᴴ, (I, K, M)."""
    user_ris: Tensor
    """h_r,kᴴ, (I, K, N)."""
    symbols: Tensor | None
    """s_k[l], (I, K, L); None with linear precoding."""
    range_bins: Tensor
    """Each source's delay behind the target in samples, (I, 1 + Q)."""
    rcs: Tensor
    """ς_q², (1 + Q,)."""
    doppler: Tensor
    """ν_q in cycles per sample, (1 + Q,)."""
    qos_snr: Tensor
    """Γ_k as a power ratio, (K,)."""
    qos_rate: float | None
    """The floor on the sum rate, in bit/s/Hz."""
    power_w: float
    """P."""
    radar_noise_w: float
    """ς_z²."""
    user_noise_w: float
    """σ²."""
    samples: int
    """L."""
    physics: Physics
    """The scenario or first instance, for all other parameters, such as ``reciprocal``."""

    @classmethod
    def of(cls, instances: Sequence[Instance]) -> "Channels":
        """Stack the true channels of instances that have the same sizes and parameters, range bins aside."""
        first = instances[0]
        shared = first.physics()
        for other in instances[1:]:
            for name, value in other.physics().items():
                if value != shared[name] and name != "clutter_range_bins":
                    raise InputError(
                        f"the instances of one batch must share {name}, but have {shared[name]} and {value}"
                    )
        names = [name for name in first.arrays() if not name.endswith("_estimate")]
        arrays = {name: np.stack([getattr(each, name) for each in instances]) for name in names}
        arrays["clutter_range_bins"] = np.array([each.clutter_range_bins for each in instances], int)
        return cls.from_arrays(first, arrays)

    @classmethod
    def from_arrays(cls, physics: Any, arrays: Mapping[str, np.ndarray], known: bool = False) -> "Channels":
        """Take a scenario or an instance, and an instance's arrays by name, each with the batch as a first axis.

        With ``known``, the result is that of ``Instance.as_known``: the estimates, and the QoS with its margin.
        """
        count = len(arrays["bs_to_ris"])
        clutter = physics.clutter_sources
        qos = physics.physics() | (known_qos(physics, physics.users) if known else {})

        def sources(side: str) -> Tensor:
            return torch.tensor(np.concatenate([arrays[f"target_{side}"][:, None], arrays[f"clutter_{side}"]], axis=1))

        def users(side: str) -> Tensor:
            truth = arrays[f"user_{side}"]
            return torch.tensor(arrays.get(f"user_{side}_estimate", truth) if known else truth)

        def per_source(of_target: float, of_clutter: Any) -> Tensor:
            return torch.tensor(np.r_[of_target, np.broadcast_to(of_clutter, clutter)])

        range_bins = np.zeros((count, 1 + clutter), np.int64)
        range_bins[:, 1:] = arrays.get("clutter_range_bins", physics.clutter_range_bins)
        return cls(
            bs_to_ris=torch.tensor(arrays["bs_to_ris"]),
            source_direct=sources("direct"),
            source_ris=sources("ris"),
            user_direct=users("direct"),
            user_ris=users("ris"),
            symbols=torch.tensor(arrays["symbols"]).sgn() if signal_model(physics).has_symbols else None,
            range_bins=torch.tensor(range_bins),
            rcs=per_source(physics.target_rcs, physics.clutter_rcs),
            doppler=per_source(physics.target_doppler, physics.clutter_doppler),
            qos_snr=10 ** torch.tensor(np.broadcast_to(qos["qos_snr_db"], physics.users) / 10),
            qos_rate=qos["qos_rate"],
            power_w=10 ** (physics.power_dbw / 10),
            radar_noise_w=watts(physics.radar_noise_dbm),
            user_noise_w=watts(physics.user_noise_dbm),
            samples=physics.samples,
            physics=physics,
        )

    @cached_property
    def echo_taps(self) -> tuple[Tensor, Tensor]:
        """For each source's received sample, the sent one that it echoes and its gain; (I, 1 + Q, L) each."""
        slots = torch.arange(self.samples)
        sent = slots - self.range_bins[:, :, None]
        rotation = torch.exp(2j * math.pi * self.doppler[:, None] * slots)
        return sent.clamp(min=0), (sent >= 0) * rotation * (self.rcs[:, None] / self.radar_noise_w).sqrt()


def hardware_reflection(physics: Physics, phases: Tensor, rounded: bool = True) -> Tensor:
    """Return the coefficients β(θ)·exp(jθ) that the RIS makes of phases θ, in radians and of any shape.

    With ``phase_bits`` the phases are first ``rounded`` to the levels, and gradients pass straight through that.
    """
    if rounded and physics.phase_bits is not None:
        step = 2 * math.pi / 2**physics.phase_bits
        phases = phases + (torch.round(phases / step) * step - phases).detach()
    phasors = torch.complex(phases.cos(), phases.sin())
    if physics.min_amplitude == 1:
        return phasors
    swing = ((torch.sin(phases - physics.amplitude_offset_rad) + 1) / 2).clamp(min=_TINY)
    return ((1 - physics.min_amplitude) * swing**physics.amplitude_exponent + physics.min_amplitude) * phasors


class Model:
    """B designs and all that follows from them. Each quantity is computed when it is first read, and is differentiable.

    Args:
        channels: Of one instance, or of one for each design.
        waveform: X, complex (B, M, L) in √W; with linear precoding W, (B, M, S), the K users' streams first.
        reflection: φ, complex (B, N).
    """

    def __init__(self, channels: Channels, waveform: Tensor, reflection: Tensor) -> None:
        self.channels = channels
        self.waveform = waveform
        self.reflection = reflection

    @classmethod
    def of(cls, instance: Instance, design: Design) -> "Model":
        """Return a batch of one design on the true channels. One with no reflection is for the instance without RIS."""
        channels = Channels.of([instance if design.reflection.size else instance.without_ris()])
        return cls(channels, torch.tensor(design.waveform[None]), torch.tensor(design.reflection[None]))

    def effective(self, direct: Tensor, ris: Tensor, reflection: Tensor | None = None) -> Tensor:
        """Return hᴴ + h_rᴴΦG, (B, R, M), for any rows hᴴ, (…, R, M), and h_rᴴ, (…, R, N)."""
        reflection = self.reflection if reflection is None else reflection
        # For one instance, the squeeze makes this one matrix product and not B.
        return direct + (ris * reflection[:, None]) @ self.channels.bs_to_ris.squeeze(0)

    @cached_property
    def covariance(self) -> Tensor:
        """R = XXᴴ/L or WWᴴ, (B, M, M), in W."""
        product = self.waveform @ self.waveform.mH
        return product if self.channels.symbols is None else product / self.channels.samples

    @cached_property
    def transmit_power(self) -> Tensor:
        """tr R, (B,), in W."""
        energy = power(self.waveform).sum((1, 2))
        return energy if self.channels.symbols is None else energy / self.channels.samples

    @cached_property
    def user_channels(self) -> Tensor:
        """g_k = h_kᴴ + h_r,kᴴΦG, (B, K, M)."""
        return self.effective(self.channels.user_direct, self.channels.user_ris)

    @cached_property
    def received(self) -> Tensor:
        """What the users receive without noise, in √W: g_k·X, (B, K, L), or each stream's g_k·w_j, (B, K, S)."""
        return self.user_channels @ self.waveform

    @cached_property
    def user_signal(self) -> Tensor:
        """|g_k·w_k|², (B, K), in W. Linear precoding only."""
        return self._stream_powers.diagonal(dim1=1, dim2=2)

    @cached_property
    def user_interference(self) -> Tensor:
        """Σ_{j≠k} |g_k·w_j|², (B, K), in W. Linear precoding only."""
        others = 1 - torch.eye(*self.received.shape[1:], dtype=torch.float64)
        return (self._stream_powers * others).sum(2)

    @cached_property
    def user_sinr(self) -> Tensor:
        """|g_k·w_k|² / (Σ_{j≠k} |g_k·w_j|² + σ²), (B, K). Linear precoding only."""
        return (self.user_signal / (self.user_interference + self.channels.user_noise_w)).clamp(min=_TINY)

    @cached_property
    def user_rate(self) -> Tensor:
        """log₂(1 + SINR_k), (B, K), in bit/s/Hz. Linear precoding only."""
        return torch.log1p(self.user_sinr) / math.log(2)

    @cached_property
    def sum_rate(self) -> Tensor:
        """The users' rates together, (B,), in bit/s/Hz. Linear precoding only."""
        return self.user_rate.sum(1)

    @cached_property
    def _stream_powers(self) -> Tensor:
        if self.channels.symbols is not None:
            raise InputError(
                "the users' SINRs and rates need precoding='linear'; a symbol-level waveform has no streams, "
                "so use s.received and s.channels.symbols"
            )
        return power(self.received)

    @cached_property
    def qos_margins(self) -> Tensor:
        """The scenario's QoS as smooth inequalities, (B, C), all at least zero where it is met.

        "sinr" has |g_k·w_k| − √(Γ_k·(interference + σ²)) for each user, over σ, and "rate" the sum rate less its
        floor. A symbol, divided by σ√Γ·s, has its distance to each edge of its set: C is 2·K·L for "ci", and 3·K·L
        for "zf" and "mmse", in the order edge, user, slot.
        """
        channels = self.channels
        qos = channels.physics.qos
        if qos == "none":
            return torch.zeros(len(self.waveform), 0, dtype=torch.float64)
        if channels.qos_rate is not None:
            return self.sum_rate[:, None] - channels.qos_rate
        if qos == "sinr":
            needed = channels.qos_snr * (self.user_interference / channels.user_noise_w + 1)
            return (self.user_signal / channels.user_noise_w + _TINY).sqrt() - needed.sqrt()
        assert channels.symbols is not None  # The other metrics are those of symbol-level precoding.
        unit = (channels.user_noise_w * channels.qos_snr[:, None]).sqrt()
        along, across = torch.view_as_real(self.received * (1 / (unit * channels.symbols)) - 1).unbind(-1)
        if qos == "ci":
            half_sector = math.pi / channels.physics.psk_order
            depth = along * math.sin(half_sector)
            offset = across * math.cos(half_sector)
            return torch.cat([depth - offset, depth + offset], 1).flatten(1)
        if qos == "zf":
            return torch.cat([-across, across, along], 1).flatten(1)
        radius = math.sqrt(channels.physics.mmse_tolerance_w) / unit
        round_end = radius + along.relu() - (along.clamp(max=0) ** 2 + across**2 + _TINY).sqrt()
        return torch.cat([radius - across, radius + across, round_end], 1).flatten(1)

    @cached_property
    def source_channels(self) -> Tensor:
        """The rows t_q = h_qᴴ + h_rqᴴΦG on the way out, (B, 1 + Q, M)."""
        return self.effective(self.channels.source_direct, self.channels.source_ris)

    @cached_property
    def return_channels(self) -> Tensor:
        """The columns r_q = h_q + GᴴΦh_rq on the way back, or t_qᵀ if ``reciprocal``; each as a row, (B, 1 + Q, M)."""
        if self.channels.physics.reciprocal:
            return self.source_channels
        return self.effective(self.channels.source_direct, self.channels.source_ris, self.reflection.conj()).conj()

    @cached_property
    def pulses(self) -> Tensor:
        """p_q, so that source q's echo over the noise's amplitude is the matrix r_q·p_q.

        It is (ς_q/ς_z)·t_q·X, delayed and Doppler-shifted, (B, 1 + Q, L). With linear precoding it is
        √L·(ς_q/ς_z)·t_q·W, (B, 1 + Q, S), and all sources count as in one range bin.
        """
        channels = self.channels
        arriving = self.source_channels @ self.waveform
        if channels.symbols is None:
            return arriving * (channels.samples / channels.radar_noise_w * channels.rcs[:, None]).sqrt()
        sent, gains = channels.echo_taps
        return arriving.gather(2, sent.expand(arriving.shape)) * gains

    @cached_property
    def radar_sinr(self) -> Tensor:
        """The target's SINR behind the MVDR filter, (B,)."""
        return self._mvdr_sinr(1)[:, 0]

    @cached_property
    def source_sinr(self) -> Tensor:
        """Each source's SINR behind its own MVDR filter, with all others as clutter, (B, 1 + Q)."""
        return self._mvdr_sinr(self.pulses.shape[1])

    def _mvdr_sinr(self, count: int) -> Tensor:
        """Return the SINR of each of the first sources q: the least ‖Σ_j c_j r_j p_j‖² + Σ_{j≠q} |c_j|² with c_q = 1.

        With the echoes' Gram matrix A, that c is in proportion to column q of (I + A)⁻¹. At a minimum, a change of c
        has no effect to first order, so the gradient need not go through the inverse.
        """
        returns = self.return_channels
        pulses = self.pulses
        with torch.no_grad():
            identity = torch.eye(pulses.shape[1], dtype=pulses.real.dtype)
            gram = (returns.conj() @ returns.mT) * (pulses.conj() @ pulses.mT)
            columns = torch.linalg.inv_ex(identity + gram).inverse.mT[:, :count]
            mix = columns / columns.diagonal(dim1=1, dim2=2)[:, :, None]
            cost_of_nulling = power(mix - identity[:count]).sum(2)
        filters = (mix[:, :, None] * returns.mT[:, None]).flatten(1, 2) @ pulses
        return (power(filters).reshape(len(pulses), count, -1).sum(2) + cost_of_nulling).clamp(min=_TINY)
