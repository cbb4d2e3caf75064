"""How far a compressed model is from its original, on held-out data. Needs no torch."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """Stored in the record. A figure that does not suit the model's outputs is None."""

    unit: str  # What was counted: "tokens", "examples" or "batches".
    count: int
    kl_divergence: float | None = None  # In nats, from the original's predictions.
    top_agreement: float | None = None  # The share with the original's top token or class.
    relative_error: float | None = None  # Root mean square, each output in units of its size.

    @property
    def distance(self) -> float:
        """What distillation lowers."""
        found = self.kl_divergence if self.relative_error is None else self.relative_error
        return math.inf if found is None else found
