"""A program written against commit 92eb1fa keeps working. ``released.py`` made the record under that commit."""

import json

import gymnasium as gym
import numpy as np
import pytest

import released
from risdfrc.envs.task import Interface
from samples import DATA

RECORD = json.loads((DATA / "released.json").read_text())


def positional(arguments):
    return [name for name, (kind, _) in arguments.items() if kind == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("name", RECORD["names"])
def test_a_name_keeps_its_place_members_and_arguments(name):
    then, now = RECORD["names"][name], released.describe(name)
    assert (now.get("value"), now.get("module")) == (then.get("value"), then.get("module"))
    assert set(now.get("members", [])) >= set(then.get("members", []))
    old, new = then.get("arguments", {}), now.get("arguments", {})
    assert positional(new)[: len(positional(old))] == positional(old)
    for argument, (kind, default) in new.items():
        required = "_empty" in default and not kind.startswith("VAR")
        if argument in old and "_empty" not in old[argument][1]:
            assert default == old[argument][1], argument
        assert argument in old or not required, argument
    assert old.keys() <= new.keys()


@pytest.mark.parametrize("command", RECORD["flags"])
def test_a_command_keeps_its_flags(command):
    then, now = dict(RECORD["flags"][command]), released.flags(command)
    assert now.keys() >= then.keys()
    if "policy" in then:
        # The default now depends on the policy, and the released policies get the released one.
        assert now.pop("observation") == "None" and then.pop("observation") == repr(Interface().observation)
    # How long the default run trains is tuned, and the benchmark gains parts.
    assert {name for name in then if now[name] != then[name]} <= {"steps", "checkpoints", "parts"}


def test_the_ids_keep_their_entry_points():
    for name, entry_points in RECORD["entry points"].items():
        assert [gym.spec(name).entry_point, gym.spec(name).vector_entry_point] == entry_points


@pytest.mark.parametrize(("name", "keywords", "steps"), RECORD["episodes"], ids=lambda each: str(each)[:24])
def test_episodes_are_unchanged(name, keywords, steps):
    np.testing.assert_allclose(released.episode(name, keywords), steps, atol=1e-4)


def test_suites_and_agents_are_unchanged():
    assert {suite: released.fingerprints(suite) for suite in RECORD["fingerprints"]} == RECORD["fingerprints"]
    for agent, actions in RECORD["actions"].items():
        np.testing.assert_allclose(released.actions(agent), actions, atol=1e-5)
