from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given

from risdfrc.agents.dropin import channel_directions as precoder_moves
from risdfrc.agents.dropin import channel_directions as surface_moves
from risdfrc.agents.dropin import channel_directions as waveform_moves
from risdfrc.agents.dropin.agent import Moves, move_counts, offered_moves
from risdfrc.agents.dropin.layout import layout_of
from risdfrc.agents.dropin.policy import PHASE_STD, MixedMoves
from samples import SMALL, instances


def offered(instance, **arguments):
    env = gym.make("RISDFRC-v0", instances=[instance], **{"observation": "channels"} | arguments).unwrapped
    observation, _ = env.reset(seed=0)
    return env, Moves(*(part[0] for part in offered_moves(observation[None], layout_of(env.task))))


def slopes(function, count):
    return np.array([function(1e-5 * step) - function(-1e-5 * step) for step in np.eye(count)]) / 2e-5


def assert_parallel(move, expected):
    np.testing.assert_allclose(move / np.linalg.norm(move), expected / np.linalg.norm(expected), atol=1e-4)


def rows(instance, link, reflection):
    return getattr(instance, f"{link}_direct") + getattr(instance, f"{link}_ris") * reflection @ instance.bs_to_ris


@pytest.mark.parametrize("reciprocal", [False, True])
def test_moves_strengthen_the_links_that_they_are_named_for(reciprocal):
    instance = SMALL.changed(reciprocal=reciprocal, bs_ris_rician_factor=1, users=1).draw(0)
    env, moves = offered(instance)
    x, phi = env.design.waveform, env.design.reflection

    def outward(turns, link="target"):
        return np.log(np.linalg.norm(rows(instance, link, phi * np.exp(1j * turns)) @ x))

    def back(turns):
        turned = phi * np.exp(1j * turns)
        return np.log(np.linalg.norm(rows(instance, "target", turned if reciprocal else turned.conj())))

    def received(turns, link):
        return rows(instance, link, phi) @ (x * np.exp(1j * turns.reshape(x.shape)))

    assert_parallel(moves.surface[surface_moves.OUTWARD], slopes(outward, 16))
    assert_parallel(moves.surface[surface_moves.BACK], slopes(back, 16))
    assert_parallel(moves.surface[surface_moves.BOTH_WAYS], slopes(outward, 16) + slopes(back, 16))
    assert_parallel(moves.surface[surface_moves.USERS], slopes(lambda turns: outward(turns, "user"), 16))
    assert_parallel(moves.waveform[waveform_moves.TARGET], slopes(lambda t: abs(received(t, "target")).sum(), 32))
    along, toward = moves.waveform[: 2 * waveform_moves.KNOTS].reshape(2, -1, 32).sum(axis=1)
    assert_parallel(along, slopes(lambda t: (received(t, "user") / instance.symbols).real.sum(), 32))
    assert_parallel(toward, slopes(lambda t: -abs((received(t, "user") / instance.symbols).imag).sum(), 32))


def test_a_precoders_moves_feed_the_target_and_starve_the_leaks():
    instance = SMALL.changed(precoding="linear", users=1).draw(0)
    env, moves = offered(instance)
    w, phi = env.design.waveform, env.design.reflection

    def power(change, link, streams):
        received = rows(instance, link, phi) @ (w + change.view(complex).reshape(w.shape))
        return np.sum(abs(received[..., streams]) ** 2)

    assert_parallel(
        moves.waveform[precoder_moves.PRECODER_TARGET], slopes(lambda c: power(c, "target", [0, 1]), 2 * w.size)
    )
    assert_parallel(moves.waveform[precoder_moves.LEAKS], slopes(lambda c: -power(c, "user", [1]), 2 * w.size))


def test_raw_moves_know_nothing_of_the_qos_or_of_the_radars_terms():
    instance = SMALL.draw(0)
    changes = {"qos": "zf", "qos_snr_db": 60, "radar_noise_dbm": -20, "clutter_rcs": 1e6, "target_doppler": 0.2}
    other = replace(instance, clutter_range_bins=(3, 0, 5), **changes)
    for ours, theirs in zip(offered(instance)[1], offered(other)[1], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@given(instances())
def test_every_size_offers_as_many_finite_moves(instance):
    controls = ["joint", "waveform", "ris"] if instance.ris_elements else ["joint"]
    for control in controls:
        env, moves = offered(instance, control=control)
        assert tuple(map(len, moves)) == move_counts(
            layout_of(gym.make("RISDFRC-v0", observation="channels").unwrapped.task)
        )
        assert moves.waveform.shape[1] + moves.surface.shape[1] == env.action_space.shape[0]
        assert all(np.abs(part).max(initial=0) < 20 for part in moves)


def test_the_density_and_its_gradient_are_those_of_the_dense_gaussian():
    torch.manual_seed(0)
    waveform, surface = torch.randn(5, 4, 9), torch.randn(5, 3, 2)
    waveform[:, 1], waveform[:, 2] = 0, waveform[:, 0]
    gains, log_std = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((5, 7), (7,)))
    ours = MixedMoves(Moves(np.zeros((5, 1)), waveform.numpy(), surface.numpy()), gains, log_std)
    moves = torch.stack([torch.block_diag(*pair) for pair in zip(waveform, surface, strict=True)]).double()
    covariance = moves.mT * torch.exp(2 * log_std) @ moves + PHASE_STD**2 * torch.eye(11)
    dense = torch.distributions.MultivariateNormal((gains[:, None] @ moves)[:, 0], covariance)
    actions = ours.sample()
    torch.testing.assert_close(ours.log_prob(actions), dense.log_prob(actions), atol=1e-5, rtol=0)
    gradients = [torch.autograd.grad(each.log_prob(actions).sum(), (gains, log_std)) for each in (ours, dense)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)
    whitened = torch.stack([torch.linalg.solve(dense.scale_tril, ours.sample() - dense.mean) for _ in range(200)])
    assert whitened.square().mean().item() == pytest.approx(1, abs=0.05)
