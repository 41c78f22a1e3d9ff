"""Instances, designs and paths that the tests share."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import risdfrc

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
REFERENCE = DATA / "reference"
REFERENCE_ROWS = list(csv.DictReader((REFERENCE / "results.csv").read_text().splitlines()))
SMALL = risdfrc.Scenario(antennas=4, ris_elements=16, users=2, samples=8)
IDS = ["RISDFRC-v0", "RISDFRC-Small-v0", "RISDFRC-Large-v0", "RISDFRC-RIS-v0", "RISDFRC-Tracking-v0"]
EFFECTS = {
    "bits": {"phase_bits": 2},
    "amplitude": {"min_amplitude": 0.2},
    "csi": {"csi_error_db": -40.0, "qos_margin_db": 25.0},
    "reciprocal": {"reciprocal": True},
    "fading": {"bs_ris_rician_factor": 2.0, "user_rician_factor": 1.0, "target_angle_spread_deg": 20.0},
    "doppler": {"target_doppler": 0.1, "clutter_doppler": (0.0, -0.2, 0.05)},
}
EFFECTS["all"] = {name: value for effect in EFFECTS.values() for name, value in effect.items()}
RATE = SMALL.changed(
    precoding="linear", objective="rate", users=3, user_noise_dbm=-45, radar_sinr_db=-2, user_weights=(2, 1, 0.5)
)
RATE_EFFECTS = {name: EFFECTS[name] for name in ("bits", "amplitude", "reciprocal", "fading")}
RATE_EFFECTS["csi"] = {"csi_error_db": -20.0, "qos": "sinr", "qos_snr_db": 0, "qos_margin_db": 3}


def reference_instance(row):
    instance = risdfrc.load_instance(REFERENCE / row["file"], qos=row["qos"])
    return instance if row["ris"] == "1" else instance.without_ris()


def random_design(instance, seed=0):
    generator = np.random.default_rng(seed)
    waveform = instance.amplitude * np.exp(2j * np.pi * generator.random((instance.antennas, instance.samples)))
    return risdfrc.Design(waveform, np.exp(2j * np.pi * generator.random(instance.ris_elements)))


def random_precoder(instance, share=1.0):
    """Return a Gaussian linear precoder with this share of the full norm, and random RIS phases."""
    generator = np.random.default_rng(0)
    precoder = generator.standard_normal((instance.antennas, instance.users + 1, 2)) @ [1, 1j]
    precoder *= share * 10 ** (instance.power_dbw / 20) / np.linalg.norm(precoder)
    return risdfrc.Design(precoder, np.exp(2j * np.pi * generator.random(instance.ris_elements)))


@st.composite
def instances(draw, **fixed):
    """Small instances of every shape, with a surface close enough to matter."""
    samples, sources = draw(st.integers(1, 5)), draw(st.integers(0, 3))

    def each(values):
        return [draw(values) for _ in range(sources)]

    parameters = {
        "antennas": draw(st.integers(1, 5)),
        "ris_elements": draw(st.integers(0, 9)),
        "users": draw(st.integers(1, 3)),
        "samples": samples,
        "qos": draw(st.sampled_from(["ci", "mmse", "zf", "none"])),
        "psk_order": draw(st.sampled_from([2, 3, 4, 8])),
        "clutter_angles_deg": each(st.integers(-90, 90)),
        "clutter_range_bins": each(st.integers(0, samples)),
        "clutter_rcs": each(st.sampled_from([0.5, 1e4])),
        "clutter_doppler": each(st.sampled_from([0, 0.3])),
        "target_doppler": draw(st.sampled_from([0, -0.1])),
        "target_rcs": draw(st.sampled_from([1, 3])),
        "target_angle_deg": draw(st.integers(-90, 90)),
        "reciprocal": draw(st.booleans()),
        "bs_ris_rician_factor": draw(st.sampled_from([None, 0, 300])),
        "ris_target_m": 1.0,
        "ris_user_m": 1.0,
    }
    return risdfrc.Scenario(**parameters | fixed).draw(draw(st.integers(0, 2**20)))


def python(*arguments, **keywords):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **keywords)
