"""Rotary position embeddings, with the scalings that Llama, Mistral and Qwen use."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Rope:
    """Position p turns the pair (i, i + head_dim / 2) by p · frequencies[i] radians."""

    frequencies: tuple[float, ...]
    gain: float = 1.0  # Multiplies both cos and sin. Only YaRN sets it.

    def tables(self, positions: int) -> tuple[np.ndarray, np.ndarray]:
        """cos and sin, each float32 [positions, head_dim / 2]."""
        steps = np.arange(positions, dtype=np.float32)[:, None]
        angles = steps * np.array(self.frequencies, dtype=np.float32)
        return np.cos(angles) * np.float32(self.gain), np.sin(angles) * np.float32(self.gain)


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
