from dataclasses import replace

import numpy as np
import pytest

import risdfrc
from samples import SMALL, random_design


@pytest.mark.parametrize("qos", ["ci", "mmse", "zf"])
def test_slots_that_repeat_up_to_a_rotation_are_repaired_as_they_would_be_alone(qos):
    instance = SMALL.changed(qos=qos, samples=24).draw(0)
    design = random_design(instance)
    # Two beams, each turned with the first user's symbol: many slots repeat, and some differ only in the beam.
    waveform = design.waveform[:, np.arange(24) % 2] * instance.symbols[0]
    together = risdfrc.repair(instance, risdfrc.Design(waveform, design.reflection)).waveform
    assert np.abs(together - waveform).max() > 0.1
    for slot in range(24):
        single = replace(instance, symbols=instance.symbols[:, [slot]])
        alone = risdfrc.repair(single, risdfrc.Design(waveform[:, [slot]], design.reflection)).waveform
        np.testing.assert_allclose(together[:, [slot]], alone, atol=1e-6)
