"""Random numbers in batches, with one generator for each instance, and the streams of held-out instances."""

import zlib
from collections.abc import Sequence

import numpy as np

Generators = Sequence[np.random.Generator]
_ENTROPY = 20220504


def held_out_seed(stream: str, index: int) -> np.random.SeedSequence:
    """Return the seed of one instance of a named stream, such as "validation" or "suite/paper/1".

    Environments and training seed NumPy with a plain integer. A stream adds a spawn key, so no integer reaches it.
    """
    return np.random.SeedSequence(_ENTROPY, spawn_key=(zlib.crc32(stream.encode()), index))


def uniform(generators: Generators, *shape: int) -> np.ndarray:
    """Return numbers in [0, 1), with the generator as a first axis."""
    values = np.empty((len(generators), *shape))
    for generator, row in zip(generators, values, strict=True):
        generator.random(out=row)
    return values


def gaussian(generators: Generators, *shape: int) -> np.ndarray:
    """Return circular complex numbers of unit power, with the generator as a first axis."""
    parts = np.empty((len(generators), *shape, 2))
    for generator, row in zip(generators, parts, strict=True):
        generator.standard_normal(out=row)
    parts *= 0.5**0.5
    return parts.view(complex)[..., 0]


def fade(scatter: np.ndarray, kept: float) -> None:
    """Turn independent rows, in place, into a sequence of the same power whose neighbours correlate by ``kept``."""
    for pulse in range(1, len(scatter)):
        scatter[pulse] = kept * scatter[pulse - 1] + (1 - kept**2) ** 0.5 * scatter[pulse]
