"""Patterns of zeros."""

import dataclasses

import numpy as np

#: Below this many states, or above this share of nonzeros, skipping the zeros does not pay for the indexing.
FEWEST_STATES, MOST_FILL = 4, 0.55


@dataclasses.dataclass(frozen=True)
class Pattern:
    """Where a matrix may be nonzero, in a form that can be hashed."""

    shape: tuple[int, ...]
    entries: bytes = dataclasses.field(repr=False)

    @staticmethod
    def of(mask: np.ndarray) -> "Pattern":
        return Pattern(mask.shape, mask.astype(bool).tobytes())

    @property
    def mask(self) -> np.ndarray:
        return np.frombuffer(self.entries, bool).reshape(self.shape)
