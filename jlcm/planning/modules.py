"""Any other module as the planner sees it: its budget, and its activations as measured."""

from jlcm.backends.contract import ExportOptions
from jlcm.planning.budget import Budget
from jlcm.planning.memory import Memory
from jlcm.planning.planner import Subject

_FLOAT = 4
# These two are estimates, for any target. docs/modules.md compares them with real processes.
_RUNTIME_BYTES = 96 << 20
_BYTES_PER_EXPANDED_WEIGHT = 4 * _FLOAT  # Its index, its codeword, and each once more.


def module_subject(name: str, budget: Budget, activations: int, expanded: int) -> Subject:
    """`expanded` counts the weights of the largest layer that a runtime unpacks in order to run."""

    def memory(target: str, options: ExportOptions, weight_bytes: int, sparse: int) -> Memory:
        return Memory(
            mapped_weights=weight_bytes,
            private_weights=2 * budget.fixed_bytes,  # Dense tensors, widened to float32.
            kv_cache=0,
            activations=activations,
            logits=0,
            scratch=expanded * _BYTES_PER_EXPANDED_WEIGHT,
            runtime=_RUNTIME_BYTES,
            estimate=True,
        )

    return Subject(name, budget, memory)
