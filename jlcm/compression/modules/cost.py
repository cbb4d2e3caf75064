"""The time and memory that compressing a module will take, known before it starts."""

from collections.abc import Sequence

import torch

from jlcm.compression.decoders.cost import _DATA_FREE_COST, _operations_per_second
from jlcm.compression.job import Cost
from jlcm.compression.modules.batches import Call
from jlcm.compression.modules.study import Study


def module_cost(
    study: Study, calls: Sequence[Call], rounds: int, passes: int, device: torch.device
) -> Cost:
    matrices, scale = study.budget.matrices, in_first_calls(calls)
    operations = float(_DATA_FREE_COST * sum(m.rows * m.columns for m in matrices))
    if calls:
        seen = inputs_seen(study, calls)
        products = sum(seen[m.name] * m.rows * m.columns for m in matrices)
        solver = sum((12 + 6 * rounds) * m.rows * m.columns**2 + m.columns**3 for m in matrices)
        operations += 10 * products * (4 + 3 * passes) + 6 * solver
    # The caller's module, the original and the fitted copy in float32, and torch itself.
    memory = 12 * study.budget.parameters + int(2 * scale * study.trace.peak_bytes) + (1 << 30)
    return Cost(operations / _operations_per_second(device), memory)


def in_first_calls(calls: Sequence[Call]) -> float:
    """How many times the traced call, which is the first, goes into them all."""
    sizes = [sum(x.numel() for x in call.tensors()) for call in calls]
    return sum(sizes) / max(1, sizes[0]) if calls else 0.0


def inputs_seen(study: Study, calls: Sequence[Call]) -> dict[str, float]:
    """How many vectors each matrix multiplies, in all the calls."""
    seen, scale = dict.fromkeys(study.names, 0.0), in_first_calls(calls)
    for step in study.trace.steps:
        if step.use is not None:
            shape = torch.Size(study.trace.shapes[step.writes[0]])
            seen[step.use.weight] += scale * shape.numel() / max(1, shape[step.use.axis])
    return seen
