"""Named random streams."""

import hashlib

import numpy as np


class Streams:
    """Each name, and each key under it, has a generator of its own, so no draw ever shifts another."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def get(self, name: str, *keys: int) -> np.random.Generator:
        """A fresh generator: the same seed, name and keys always give the same numbers."""
        named = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())
        return np.random.default_rng([named, len(keys), *keys, self._seed])
