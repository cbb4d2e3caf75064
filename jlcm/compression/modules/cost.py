"""The time and memory that compressing a module will take, known before it starts."""

from collections.abc import Sequence

import torch
from torch import nn

from jlcm.compression.capacity import OVERHEAD, usable_memory
from jlcm.compression.decoders.cost import _DATA_FREE_COST, _operations_per_second
from jlcm.compression.efforts import Effort
from jlcm.compression.job import Cost
from jlcm.compression.modules.batches import Call
from jlcm.compression.modules.study import Study

_LIVE_COPIES = 2  # The original and the compressed module are run side by side.
_BACKWARD_COPIES = 10  # Of a call's live activations, which a backward pass holds about.


def _held_bytes(parameters: int) -> int:
    """The caller's module, the original, the fitted copy, and a survey's or a step's gradients."""
    return 4 * 4 * parameters + OVERHEAD


def distillation_bytes(study: Study) -> int:
    """A step also holds each matrix as it is with the changes."""
    parameters = study.budget.parameters
    return _held_bytes(parameters) + 8 * parameters + _BACKWARD_COPIES * study.trace.peak_bytes


def affordable_live_bytes(module: nn.Module, effort: Effort, device: torch.device) -> int:
    """How much of one module's activations may be held for calibration."""
    usable = usable_memory(device)
    room = usable - _held_bytes(sum(x.numel() for x in module.parameters()))
    return min(effort.live_bytes, max(room, usable // 8) // _LIVE_COPIES)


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
    memory = _held_bytes(study.budget.parameters) + int(
        _LIVE_COPIES * scale * study.trace.peak_bytes
    )
    memory = max(memory, distillation_bytes(study) if passes else 0)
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
