"""Maximise the smallest SINR of several targets.

Every radar source of the instance is a target, the clutter too. Each has an MVDR filter of its own, to which the
others are clutter.
"""

from torch import Tensor

from risdfrc.errors import InputError
from risdfrc.model import Model
from risdfrc.problem import Problem
from risdfrc.problems.checks import require_target
from risdfrc.scenario import Scenario


def target_sinrs_db(s: Model) -> Tensor:
    """Return each target's SINR, (B, 1 + Q), in dB. A ``Problem`` maximises the smallest."""
    return 10 * s.source_sinr.log10()


def check(s: Model) -> None:
    """Refuse a lone target, and one whose echo no design could receive."""
    channels = s.channels
    require_target(s)
    if len(channels.rcs) == 1:
        raise InputError("this problem's further targets are the clutter, and there is none; give clutter_angles_deg")
    if not channels.rcs.all():
        raise InputError("a target with clutter_rcs=0 has no echo; raise it, or leave that source out")
    if channels.symbols is not None and channels.range_bins.max() >= channels.samples:
        raise InputError("a target's echo arrives after the last sample; lower clutter_range_bins or raise samples")


scenario = Scenario(
    precoding="linear",
    ris_elements=32,
    user_noise_dbm=-48,
    qos_snr_db=20,
    clutter_angles_deg=(-40, 30),
    clutter_range_bins=(0, 0),
    target_angle_spread_deg=5,
    clutter_angle_spread_deg=5,
    ris_target_m=1.5,
    reciprocal=True,
    bs_ris_rician_factor=1,  # Through a G of rank one, all targets' echoes would arrive from one direction.
)
problem = Problem(name="multi-target", maximize=target_sinrs_db, unit="dB", check=check, scenario=scenario)
