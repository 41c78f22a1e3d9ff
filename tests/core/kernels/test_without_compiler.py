"""With NUMBA_DISABLE_JIT=1 the kernels run as plain Python, for a debugger, and give the compiled results."""

import json
import os

import gymnasium as gym
import numpy as np
import pytest

import risdfrc
from samples import ROOT, python


def results():
    found = {}
    for precoding in ("symbol", "linear"):
        scenario = risdfrc.Scenario(antennas=3, ris_elements=3, users=2, samples=3, precoding=precoding)
        env = gym.make("RISDFRC-v0", scenario=scenario)
        first, _ = env.reset(seed=0)
        second, reward, *_ = env.step(np.full(env.action_space.shape, 0.25, np.float32))
        instance = scenario.draw(0)
        design = risdfrc.Design(np.exp(1j * np.arange(9).reshape(3, 3) ** 2), np.ones(3))
        scored = [risdfrc.evaluate(instance, each) for each in (design, risdfrc.repair(instance, design))]
        scored.append(risdfrc.solve(instance, "aim").metrics)
        found[precoding] = [*first.ravel().tolist(), *second.ravel().tolist(), reward]
        found[precoding] += [value for each in scored for value in (each.sinr_db, each.violated_symbols)]
    return found


def test_plain_python_gives_the_compiled_results():
    paths = os.pathsep.join([str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])])
    run = python(
        "-W", "error::RuntimeWarning", __file__, env=os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": paths}
    )
    assert run.returncode == 0, run.stderr
    plain = json.loads(run.stdout)
    for precoding, compiled in results().items():
        assert plain[precoding] == pytest.approx(compiled, abs=1e-4)


if __name__ == "__main__":
    print(json.dumps(results(), default=float))
