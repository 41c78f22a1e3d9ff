import gymnasium as gym
import numpy as np
import pytest

from risdfrc import InputError
from risdfrc.envs.wrappers import PerPhase, RiseReward, VectorPerPhase, VectorRiseReward

ID = "RISDFRC-Small-v0"
PHASES = 48


def actions(seed, *shape):
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)


def test_rises_are_the_differences_of_the_plain_rewards():
    plain, rising = gym.make(ID, episode_steps=5), RiseReward(gym.make(ID, episode_steps=5))
    for seed in (0, 1):
        _, info = plain.reset(seed=seed)
        rising.reset(seed=seed)
        moves = actions(seed, 5, PHASES)
        scores = [info["sinr_db"] - info["penalty"], *(plain.step(move)[1] for move in moves)]
        assert [rising.step(move)[1] for move in moves] == pytest.approx(np.diff(scores))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_vector_rises_are_those_of_single_environments(mode, kind):
    keywords = {"autoreset_mode": mode} if kind != "sync" else {"vector_kwargs": {"autoreset_mode": mode}}
    ours = VectorRiseReward(gym.make_vec(ID, 2, kind, episode_steps=3, **keywords))
    singles = gym.make_vec(ID, 2, "sync", {"autoreset_mode": mode}, [RiseReward], episode_steps=3)
    rises = []
    for envs in (ours, singles):
        envs.reset(seed=4)
        rises.append([])
        for step, move in enumerate(actions(0, 9, 2, PHASES)):
            _, rise, over, *_ = envs.step(move)
            rises[-1].append(rise)
            if step == 0:
                envs.reset(options={"reset_mask": np.array([True, False])})
            elif mode == "Disabled" and over.any():
                envs.reset(options={"reset_mask": over})
    np.testing.assert_allclose(*rises, atol=1e-9)


def test_the_rise_does_not_discard_a_reward_beneath_it():
    env = RiseReward(gym.wrappers.TransformReward(gym.make(ID), lambda reward: 2 * reward))
    envs = VectorRiseReward(gym.wrappers.vector.TransformReward(gym.make_vec(ID, 1), lambda rewards: 2 * rewards))
    for each in (env, envs):
        each.reset(seed=0)
        with pytest.raises(InputError, match="put that wrapper outside"):
            each.step(np.zeros(each.action_space.shape))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_learner_has_its_own_column_and_action(mode):
    plain = gym.make_vec(ID, 2, autoreset_mode=mode, episode_steps=2)
    learners = VectorPerPhase(gym.make_vec(ID, 2, autoreset_mode=mode, episode_steps=2))
    assert learners.reset(seed=1)[0] in learners.observation_space
    plain.reset(seed=1)
    env, phase = 1, 7
    learner = env * PHASES + phase
    for move in actions(0, 5, 2, PHASES):
        *whole, infos = plain.step(move)
        *own, own_infos = learners.step(move.reshape(-1, 1))
        np.testing.assert_array_equal(own[0][learner], whole[0][env, phase::PHASES])
        assert [part[learner] for part in own[1:]] == [part[env] for part in whole[1:]]
        assert own_infos["sinr_db"][learner] == infos["sinr_db"][env]
        if "final_obs" in infos:
            np.testing.assert_array_equal(own_infos["final_obs"][learner], infos["final_obs"][env][phase::PHASES])


def test_one_environment_gives_the_learners_of_a_vector_of_one():
    single = PerPhase(RiseReward(gym.make(ID, episode_steps=2)))
    vector = VectorPerPhase(VectorRiseReward(gym.make_vec(ID, 1, episode_steps=2)))
    np.testing.assert_array_equal(single.reset(seed=3)[0], vector.reset(seed=3)[0])
    for move in actions(0, 5, PHASES, 1):
        for ours, theirs in zip(single.step(move)[:4], vector.step(move)[:4], strict=True):
            np.testing.assert_allclose(ours, theirs)


def test_a_subclass_pays_each_phase_from_the_tables_around_its_step():
    class Clock(VectorPerPhase):
        def learner_rewards(self, before, after, rewards):
            return after[:, -1] - before[:, -1]

    learners = Clock(gym.make_vec(ID, 2, autoreset_mode="SameStep", episode_steps=2))
    learners.reset(seed=0)
    for move in actions(0, 3, 2 * PHASES, 1):
        assert learners.step(move)[1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [({"observation": "channels"}, "use 'features'"), ({"control": "ris", "action": "discrete"}, "action='relative'")],
)
def test_what_has_no_learner_for_each_phase_is_refused(arguments, cure):
    with pytest.raises(InputError, match=cure):
        PerPhase(gym.make(ID, phase_bits=1, **arguments))
