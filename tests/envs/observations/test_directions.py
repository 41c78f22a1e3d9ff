import numpy as np
import pytest

from risdfrc.envs.observations.directions import DirectionTable, mix_directions

TABLE = DirectionTable(("a", "b", "c"), directions=("c", "a"))


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_an_action_is_the_weighted_sum_of_the_directions(library):
    convert = pytest.importorskip(library).asarray
    generator = np.random.default_rng(0)
    weights = generator.normal(size=(4, 2, 3))
    directions = generator.normal(size=(4, 3, 5))
    groups = np.array([1, 0, 0, 1, 1])
    grouped = mix_directions(convert(weights), convert(directions), groups)
    assert np.allclose(np.asarray(grouped), np.einsum("bpd,bdp->bp", weights[:, groups], directions))
    alone = mix_directions(convert(weights[0]), convert(directions[0]), groups)
    np.testing.assert_allclose(alone, grouped[0], rtol=1e-6)
    shared = mix_directions(convert(weights[0, 0]), convert(directions))
    assert np.allclose(np.asarray(shared), np.einsum("d,bdp->bp", weights[0, 0], directions))


def test_a_table_selects_and_summarises_its_rows():
    observation = np.array([1, -3, 5, 2, 2, -4, 0, 1, 7], np.float32)
    assert TABLE.states == ("b",)
    assert TABLE.select(observation, TABLE.directions).tolist() == [[0, 1, 7], [1, -3, 5]]
    assert TABLE.summarise(observation, 2).tolist() == [-1, 2, 0.5, 2, 2, 0.5, 5, -4, 7, 5, 4, 7]
    assert not TABLE.summarise(observation[None], 0)[0, :6].any()
