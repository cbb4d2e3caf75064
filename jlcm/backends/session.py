"""A bundle loaded in its runtime. Sessions speak numpy, and need no torch."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jlcm.errors import InputError

# The relative error, against the torch model, that each kind of arithmetic may show.
FLOAT32_TOLERANCE = 1e-3
ROUNDED_TOLERANCE = 0.1  # 8-bit activations or cache, or fp16 throughout.
CACHE_TOLERANCES = {32: FLOAT32_TOLERANCE, 16: ROUNDED_TOLERANCE, 8: ROUNDED_TOLERANCE, 4: 0.4}


class Session:
    engine: str  # For people: "onnxruntime 1.32, jlcm kernel (avx2)".
    tolerance: float
    native: bool = True  # False for a stand-in, whose speed and memory say nothing.


class ModuleSession(Session, ABC):
    @abstractmethod
    def run(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]: ...


class DecoderSession(Session, ABC):
    """One sequence and its state."""

    def __init__(self, section: Mapping[str, Any]) -> None:
        """`section` is the manifest's `decoder`."""
        self.context: int = section["context"]
        self.prefill_chunk: int = section["prefill_chunk"]
        self.vocab_size: int = section["vocab_size"]
        self._rewinds_until: int = section.get("rewinds_until", self.context)
        self.position = 0

    @abstractmethod
    def step(self, tokens: np.ndarray, all_logits: bool) -> np.ndarray:
        """Run int64 [n], n ≤ prefill_chunk, at `self.position`: float32 [n or 1, vocabulary].

        Cached entries from `self.position` on, and at position 0 all state, must have no effect.
        """

    def feed(self, tokens: Sequence[int], all_logits: bool = False) -> np.ndarray:
        """Append tokens, and return the logits after the last of them, or after each."""
        ids = np.asarray(tokens, dtype=np.int64)
        if len(ids) == 0 or ids.min() < 0 or ids.max() >= self.vocab_size:
            raise InputError(f"give at least one token, with ids from 0 to {self.vocab_size - 1}")
        if self.position + len(ids) > self.context:
            raise InputError(
                f"{self.position + len(ids)} tokens do not fit the context of {self.context}; "
                "shorten the text, or export again with a larger --context"
            )
        logits: list[np.ndarray] = []
        for start in range(0, len(ids), self.prefill_chunk):
            chunk = ids[start : start + self.prefill_chunk]
            found = self.step(chunk, all_logits)
            logits = [*logits, found] if all_logits else [found]
            self.position += len(chunk)
        return np.concatenate(logits)

    def rewind(self, position: int = 0) -> int:
        """Forget every token from `position` on, and return how many are left.

        State that has overwritten its past can only go back to the start.
        """
        if position < self.position:
            self.position = position if self.position <= self._rewinds_until else 0
        return self.position
