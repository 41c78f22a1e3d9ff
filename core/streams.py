"""The random streams of held-out instances.

Environments and training seed NumPy with a plain integer. These streams add a spawn key, so no integer reaches them.
"""

import zlib

import numpy as np

_ENTROPY = 20220504


def held_out_seed(stream: str, index: int) -> np.random.SeedSequence:
    """Return the seed of one instance of a named stream, such as "validation" or "suite/paper/1"."""
    return np.random.SeedSequence(_ENTROPY, spawn_key=(zlib.crc32(stream.encode()), index))
