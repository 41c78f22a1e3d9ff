"""Maximise the radar SINR with an active RIS, which amplifies, adds noise and has a power budget of its own.

The RIS is passed twice, by the pulse and by its echo. Each pass adds independent noise, which it amplifies too.
"""

import torch
from torch import Tensor

from risdfrc.errors import InputError
from risdfrc.model import Model, power
from risdfrc.problem import Problem
from risdfrc.problems.checks import require_linear_precoding, require_no_clutter, require_target
from risdfrc.scenario import Scenario

MAX_AMPLITUDE = 30.0  # Of each element: a gain of 29.5 dB.
RIS_POWER_W = 0.005
RIS_NOISE_W = 1e-11  # At each element's input: −80 dBm, as at the paper's receivers.


def amplified_noise(s: Model, ris_rows: Tensor) -> Tensor:
    """Return the power of one pass's noise, (B, R), at the ends of rows h_rᴴ, (I, R, N), in W."""
    return RIS_NOISE_W * (power(ris_rows) * power(s.reflection)[:, None]).sum(2)


def at_target(s: Model) -> tuple[Tensor, Tensor]:
    """Return the powers of the pulse and of the RIS's noise that the target scatters, (B,) each, in W."""
    channels = s.channels
    pulse = power(s.source_channels @ s.waveform).sum((1, 2))
    return channels.rcs[0] * pulse, channels.rcs[0] * amplified_noise(s, channels.source_ris)[:, 0]


def radar_sinr_db(s: Model) -> Tensor:
    """Return the SINR behind the MVDR filter, (B,), in dB."""
    channels = s.channels
    link = channels.bs_to_ris
    from_ris = (link.mT if channels.physics.reciprocal else link.mH) * s.reflection[:, None]
    identity = torch.eye(link.shape[2], dtype=torch.float64)
    noise = channels.radar_noise_w * identity + 2 * RIS_NOISE_W * from_ris @ from_ris.mH
    back = s.return_channels.mT
    gain = (back.mH @ torch.linalg.solve_ex(noise, back).result).real[:, 0, 0]
    # The noise that the target scatters arrives from the echo's own direction, so no filter removes it.
    pulse, scattered_noise = at_target(s)
    sinr = channels.samples * pulse * gain / (1 + scattered_noise * gain)
    return 10 * sinr.clamp(min=1e-30).log10()


def ris_power_w(s: Model) -> Tensor:
    """Return all that the RIS emits, (B,): the pulse, the echo and its own noise, amplified."""
    channels = s.channels
    pulse = power(channels.bs_to_ris @ s.waveform).sum(2)
    scattered_pulse, scattered_noise = at_target(s)
    echo = power(channels.source_ris[:, 0]) * (scattered_pulse + scattered_noise)[:, None]
    return (power(s.reflection) * (pulse + echo + 2 * RIS_NOISE_W)).sum(1)


def constraints(s: Model) -> dict[str, Tensor]:
    """Return the margins of the RIS's budget, and of the users' SINR targets with the RIS's noise counted."""
    channels = s.channels
    noise = channels.user_noise_w + amplified_noise(s, channels.user_ris)
    user_sinr = (s.user_signal / (s.user_interference + noise)).clamp(min=1e-30)
    return {
        "ris_power": torch.log(2 / (1 + ris_power_w(s) / RIS_POWER_W)),  # Finite without a RIS too.
        "user_sinr": (user_sinr / channels.qos_snr).log10(),
    }


def check(s: Model) -> None:
    """Refuse what the equations above leave out."""
    require_linear_precoding(s)
    require_target(s)
    require_no_clutter(s)
    if s.channels.physics.qos != "sinr":
        raise InputError("this problem adds the RIS's noise to each user's SINR target; set qos='sinr'")


scenario = Scenario(
    precoding="linear",
    antennas=4,
    ris_elements=16,
    users=2,
    power_dbw=0,
    qos_snr_db=30,
    clutter_angles_deg=(),
    target_angle_spread_deg=45,
    reciprocal=True,
    bs_ris_rician_factor=1,
)
problem = Problem(
    name="active-ris",
    maximize=radar_sinr_db,
    subject_to=constraints,
    unit="dB",
    max_amplitude=MAX_AMPLITUDE,
    check=check,
    scenario=scenario,
)
