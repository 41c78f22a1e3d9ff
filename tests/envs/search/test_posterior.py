"""The posterior against the dense formula, and against how often it is right."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import special
from site_samples import SITE

import oracle
import risdfrc
from risdfrc.envs.search import beams
from risdfrc.envs.search.hypotheses import hypotheses_of
from risdfrc.envs.search.posterior import log_bessel
from risdfrc.files.scenario_files import resolve_scenario
from samples import EFFECTS

ID = "RISDFRC-Search-v0"
# Clutter in the target's own range bin, 40 dB above it.
SMALL = resolve_scenario("search").changed(
    antennas=4, ris_elements=16, users=2, samples=8, power_dbw=50, clutter_rcs=1e4, clutter_range_bins=(0, 0, 1)
)
ON_SITE = risdfrc.Scenario(
    power_dbw=42, samples=8, site=SITE | {"target": SITE["target"] | {"size_m": [4, 6, 0], "bs_loss_db": 30}}
)
SCENARIOS = {
    "reciprocal": SMALL,
    "effects": SMALL.changed(**EFFECTS["all"] | {"reciprocal": False}),
    "linear": SMALL.changed(precoding="linear", clutter_rcs=30.0, power_dbw=56),
    "no clutter": resolve_scenario("search").changed(ris_elements=16, power_dbw=42, clutter_angles_deg=[]),
    "site": ON_SITE,
}


def test_log_bessel_is_scipys():
    points = np.r_[0, np.geomspace(1e-3, 1e8, 300)]
    np.testing.assert_allclose([log_bessel(x) - x for x in points], np.log(special.i0e(points)), atol=1e-6)


def dense_log_likelihood(instance, design, echo):
    """Average the Gaussian density over the target's phase, by the rectangle rule."""
    pulse = design.waveform
    if instance.precoding == "linear":
        streams = oracle.streams(pulse.shape[1], instance.samples)
        instance = replace(instance, clutter_range_bins=(0,) * instance.clutter_sources)
        pulse = pulse @ streams
        echo = echo @ streams / instance.samples**0.5
    target, covariance = oracle.echoes(instance, pulse, design.reflection)
    phasors = np.exp(2j * np.pi * np.arange(256) / 256)
    errors = echo.reshape(-1, 1, order="F") - instance.target_rcs**0.5 * np.outer(target, phasors)
    return special.logsumexp(-np.sum(errors.conj() * np.linalg.solve(covariance, errors), axis=0).real)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_posterior_is_bayes_rule_with_dense_covariances(name):
    scenario = SCENARIOS[name]
    env = gym.make(ID, scenario=scenario).unwrapped
    grid = hypotheses_of(scenario)
    chosen = np.linspace(0, len(grid.places) - 1, 12).astype(int)
    expected = np.zeros(len(chosen))
    env.reset(seed=1)
    for _ in range(3):
        env.step(np.array([0.3, 0.2, 0]))
        echo = env._simulator.state.echo[0] * oracle.watts(scenario.radar_noise_dbm) ** 0.5
        for place, h in enumerate(chosen):
            supposed = replace(env.known_instance, target_direct=grid.direct[:, h], target_ris=grid.ris[:, h])
            expected[place] += dense_log_likelihood(supposed, env.design, echo)
    found = np.log(env.posterior[chosen])
    assert np.ptp(expected) > 0.5
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-3)


@pytest.mark.parametrize("name", ["reciprocal", "effects", "linear", "site"])
def test_the_posterior_is_calibrated(name):
    """The true target lies in the likeliest sector as often as the posterior says, whether it is sure or unsure."""
    count = 600
    scenario = SCENARIOS[name]
    envs = gym.make_vec(ID, count, scenario=scenario, pulses=4, threads=1).unwrapped
    envs.reset(seed=0)
    for _ in range(4):
        envs.step(np.tile([-0.1, 0.4, 0], (count, 1)))
    grid = hypotheses_of(scenario)
    neighbours = np.abs(grid.bearings[::8, None] - grid.bearings) <= 0.25
    masses = np.array([envs.posterior(env) for env in range(count)]) @ neighbours.T
    rows = np.array([envs.instance(env).target_ris for env in range(count)])
    truths = (np.abs(rows.conj() @ grid.ris) / np.linalg.norm(grid.ris, axis=0)).argmax(axis=1)
    claimed = masses.max(axis=1)
    hits = neighbours[masses.argmax(axis=1), truths]
    assert np.ptp(np.quantile(claimed, [0.1, 0.9])) > 0.3
    for third in np.array_split(np.argsort(claimed), 3):
        error = np.sqrt(np.sum(claimed[third] * (1 - claimed[third]))) / len(third)
        assert hits[third].mean() == pytest.approx(claimed[third].mean(), abs=3 * error + 0.01)


@pytest.mark.parametrize("name", ["reciprocal", "effects"])
@pytest.mark.parametrize("threshold", [beams.SCORED, 3.0])
def test_the_beamformers_gradient_is_that_of_its_utility(name, threshold):
    env = gym.make(ID, scenario=SCENARIOS[name]).unwrapped
    env.reset(seed=0)
    belief = env._simulator.belief(0)
    phases = np.random.default_rng(0).uniform(-np.pi, np.pi, 20)
    gradient = np.zeros(20, complex)
    expected = oracle.slopes(lambda x: beams._utility(belief, threshold, np.exp(1j * x), gradient), phases)
    beams._utility(belief, threshold, np.exp(1j * phases), gradient)
    np.testing.assert_allclose(2 * (gradient * np.exp(-1j * phases)).imag, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"scenario": "paper"}, "target_angle_spread_deg"),
        ({"ris_elements": 0}, "ris_elements is 0"),
        ({"scenario": "downlink"}, "radar SINR"),
        ({"site": SITE | {"target": SITE["target"] | {"size_m": [0, 0, 0]}}}, "site.target.size_m"),
        ({"site": SITE | {"target": SITE["target"] | {"rician_factor": 3}}}, "site.target.rician_factor"),
        ({"ris_elements": 8192, "power_dbw": -10}, "hypotheses cannot cover"),
        ({"instances": [SMALL.draw(0)]}, "distribution"),
        ({"control": "ris"}, "unknown search argument"),
    ],
)
def test_what_the_posterior_cannot_describe_is_refused_by_name(arguments, text):
    with pytest.raises(risdfrc.InputError, match=text):
        gym.make(ID, **arguments)


def test_the_grid_grows_with_the_power_until_it_warns():
    sizes = [len(hypotheses_of(SMALL.changed(power_dbw=power)).places) for power in (50, 70)]
    assert sizes[1] >= 4 * sizes[0]
    with pytest.warns(risdfrc.InputWarning, match="overconfident"):
        hypotheses_of(SMALL.changed(power_dbw=100))
