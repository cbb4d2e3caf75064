"""Rotary position embeddings, and the ways in which they are stretched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Rope:
    """Position p turns the pair (i, i + head_dim / 2) by p · frequencies[i] radians.

    A pair that does not turn has a frequency of 0.
    """

    frequencies: tuple[float, ...]
    gains: tuple[float, ...]  # Multiply both cos and sin.
    # Beyond this many tokens, that rope serves the whole sequence.
    longer: "tuple[int, Rope] | None" = None

    @classmethod
    def of(cls, head_dim: int, frequencies: Sequence[float] = (), gain: float = 1.0) -> "Rope":
        """The first pairs turn at `frequencies`, and the others are left alone."""
        still = head_dim // 2 - len(frequencies)
        return cls((*frequencies, *[0.0] * still), (*[gain] * len(frequencies), *[1.0] * still))

    def at(self, length: int) -> "Rope":
        """The one rope for a sequence of this length."""
        if self.longer and length > self.longer[0]:
            return self.longer[1]
        return Rope(self.frequencies, self.gains)

    def tables(self, positions: int) -> tuple[np.ndarray, np.ndarray]:
        """cos and sin, each float32 [positions, head_dim / 2]."""
        rope, steps = self.at(positions), np.arange(positions, dtype=np.float32)[:, None]
        angles = steps * np.array(rope.frequencies, dtype=np.float32)
        gains = np.array(rope.gains, dtype=np.float32)
        return np.cos(angles) * gains, np.sin(angles) * gains


def plain_frequencies(head_dim: int, theta: float) -> np.ndarray:
    return theta ** (-np.arange(0, head_dim, 2) / head_dim)


def llama3_frequencies(
    plain: np.ndarray, factor: float, original_context: int, low: float, high: float
) -> np.ndarray:
    """Slow the pairs that turn fewer than `low` times a context, and keep those above `high`."""
    turns = original_context * plain / (2 * math.pi)
    kept = np.clip((turns - low) / (high - low), 0, 1)
    return plain * (kept + (1 - kept) / factor)


def yarn_frequencies(
    plain: np.ndarray,
    theta: float,
    factor: float,
    original_context: int,
    turns: tuple[float, float],
    truncate: bool,
) -> np.ndarray:
    """YaRN (Peng et al., 2023): a ramp between the pairs that make `turns` (fast, slow) turns."""
    first, last = (
        len(plain) * math.log(original_context / (count * 2 * math.pi)) / math.log(theta)
        for count in turns
    )
    if truncate:
        first, last = math.floor(first), math.ceil(last)
    first, last = max(first, 0), min(last, 2 * len(plain) - 1)
    slowed = np.clip((np.arange(len(plain)) - first) / (last - first or 0.001), 0, 1)
    return plain * (1 - slowed + slowed / factor)


def growth_factors(strength: float, period: int, context: int) -> np.ndarray:
    """What queries are multiplied by in each period of positions, as float32 [periods, 1]."""
    return (1 + strength * np.log1p(np.arange(-(-context // period))))[:, None].astype(np.float32)
