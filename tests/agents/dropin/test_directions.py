from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given

from risdfrc.agents.dropin import channel_directions as named
from risdfrc.agents.dropin.agent import Directions, direction_counts, offered_directions
from risdfrc.agents.dropin.layout import layout_of
from risdfrc.agents.dropin.policy import PHASE_STD, MixedDirections
from samples import SMALL, instances


def offered(instance, **arguments):
    env = gym.make("RISDFRC-v0", instances=[instance], **{"observation": "channels"} | arguments).unwrapped
    observation, _ = env.reset(seed=0)
    return env, Directions(*(part[0] for part in offered_directions(observation[None], layout_of(env.task))))


def gradient(function, count):
    return np.array([function(1e-5 * step) - function(-1e-5 * step) for step in np.eye(count)]) / 2e-5


def assert_parallel(direction, expected):
    np.testing.assert_allclose(direction / np.linalg.norm(direction), expected / np.linalg.norm(expected), atol=1e-4)


def rows(instance, link, reflection):
    return getattr(instance, f"{link}_direct") + getattr(instance, f"{link}_ris") * reflection @ instance.bs_to_ris


@pytest.mark.parametrize("reciprocal", [False, True])
def test_directions_strengthen_the_links_that_they_are_named_for(reciprocal):
    instance = SMALL.changed(reciprocal=reciprocal, bs_ris_rician_factor=1, users=1).draw(0)
    env, directions = offered(instance)
    x, phi = env.design.waveform, env.design.reflection

    def outward(increments, link="target"):
        return np.log(np.linalg.norm(rows(instance, link, phi * np.exp(1j * increments)) @ x))

    def back(increments):
        rotated = phi * np.exp(1j * increments)
        return np.log(np.linalg.norm(rows(instance, "target", rotated if reciprocal else rotated.conj())))

    def received(increments, link):
        return rows(instance, link, phi) @ (x * np.exp(1j * increments.reshape(x.shape)))

    assert_parallel(directions.surface[named.OUTWARD], gradient(outward, 16))
    assert_parallel(directions.surface[named.BACK], gradient(back, 16))
    assert_parallel(directions.surface[named.BOTH_WAYS], gradient(outward, 16) + gradient(back, 16))
    assert_parallel(directions.surface[named.USERS], gradient(lambda increments: outward(increments, "user"), 16))
    assert_parallel(directions.waveform[named.TARGET_POWER], gradient(lambda t: abs(received(t, "target")).sum(), 32))
    along, toward = directions.waveform[: 2 * named.KNOTS].reshape(2, -1, 32).sum(axis=1)
    assert_parallel(along, gradient(lambda t: (received(t, "user") / instance.symbols).real.sum(), 32))
    assert_parallel(toward, gradient(lambda t: -abs((received(t, "user") / instance.symbols).imag).sum(), 32))


def test_a_precoders_directions_feed_the_target_and_lower_the_interference():
    instance = SMALL.changed(precoding="linear", users=1).draw(0)
    env, directions = offered(instance)
    w, phi = env.design.waveform, env.design.reflection

    def power(change, link, streams):
        received = rows(instance, link, phi) @ (w + change.view(complex).reshape(w.shape))
        return np.sum(abs(received[..., streams]) ** 2)

    assert_parallel(
        directions.waveform[named.PRECODER_TARGET], gradient(lambda c: power(c, "target", [0, 1]), 2 * w.size)
    )
    assert_parallel(directions.waveform[named.INTERFERENCE], gradient(lambda c: -power(c, "user", [1]), 2 * w.size))


def test_raw_directions_know_nothing_of_the_qos_or_of_the_radars_terms():
    instance = SMALL.draw(0)
    changes = {"qos": "zf", "qos_snr_db": 60, "radar_noise_dbm": -20, "clutter_rcs": 1e6, "target_doppler": 0.2}
    other = replace(instance, clutter_range_bins=(3, 0, 5), **changes)
    for ours, theirs in zip(offered(instance)[1], offered(other)[1], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@given(instances())
def test_every_size_offers_as_many_finite_directions(instance):
    controls = ["joint", "waveform", "ris"] if instance.ris_elements else ["joint"]
    for control in controls:
        env, directions = offered(instance, control=control)
        assert tuple(map(len, directions)) == direction_counts(
            layout_of(gym.make("RISDFRC-v0", observation="channels").unwrapped.task)
        )
        assert directions.waveform.shape[1] + directions.surface.shape[1] == env.action_space.shape[0]
        assert all(np.abs(part).max(initial=0) < 20 for part in directions)


def test_the_density_and_its_gradient_are_those_of_the_dense_gaussian():
    torch.manual_seed(0)
    waveform, surface = torch.randn(5, 4, 9), torch.randn(5, 3, 2)
    waveform[:, 1], waveform[:, 2] = 0, waveform[:, 0]
    weights, log_std = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((5, 7), (7,)))
    ours = MixedDirections(Directions(np.zeros((5, 1)), waveform.numpy(), surface.numpy()), weights, log_std)
    directions = torch.stack([torch.block_diag(*pair) for pair in zip(waveform, surface, strict=True)]).double()
    covariance = directions.mT * torch.exp(2 * log_std) @ directions + PHASE_STD**2 * torch.eye(11)
    dense = torch.distributions.MultivariateNormal((weights[:, None] @ directions)[:, 0], covariance)
    actions = ours.sample()
    torch.testing.assert_close(ours.log_prob(actions), dense.log_prob(actions), atol=1e-5, rtol=0)
    gradients = [torch.autograd.grad(each.log_prob(actions).sum(), (weights, log_std)) for each in (ours, dense)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)
    whitened = torch.stack([torch.linalg.solve(dense.scale_tril, ours.sample() - dense.mean) for _ in range(200)])
    assert whitened.square().mean().item() == pytest.approx(1, abs=0.05)
