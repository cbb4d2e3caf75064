"""Any other module as the planner sees it: its budget, and its activations as measured."""

from collections.abc import Sequence

from jlcm.backends.contract import MOST_KEPT_EXPANDED, ExportOptions
from jlcm.planning.budget import Budget
from jlcm.planning.memory import Memory
from jlcm.planning.planner import Subject

_FLOAT = 4
# These are estimates, for any target.
_RUNTIME_BYTES = 96 << 20
_BYTES_PER_EXPANDED_WEIGHT = 4 * _FLOAT  # Its index, its codeword, and each once more.
_BYTES_PER_KEPT_WEIGHT = 2 * _FLOAT  # A runtime may also hold it in an order of its own.


def module_subject(name: str, budget: Budget, activations: int, expanded: Sequence[int]) -> Subject:
    """`expanded` counts the weights of each layer that a runtime may unpack in order to run."""
    kept = _BYTES_PER_KEPT_WEIGHT * sum(size for size in expanded if size <= MOST_KEPT_EXPANDED)

    def memory(target: str, options: ExportOptions, weight_bytes: int, sparse: int) -> Memory:
        return Memory(
            mapped_weights=weight_bytes,
            private_weights=2 * budget.fixed_bytes + kept,  # Dense tensors are widened to float32.
            kv_cache=0,
            activations=activations,
            logits=0,
            scratch=max(expanded, default=0) * _BYTES_PER_EXPANDED_WEIGHT,
            runtime=_RUNTIME_BYTES,
            estimate=True,
        )

    return Subject(name, budget, memory)
