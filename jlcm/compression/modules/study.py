"""A module made ready for planning and compressing: copied, traced, folded and priced."""

import copy
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from jlcm.backends.contract import Constraints
from jlcm.compression.method import Method
from jlcm.compression.modules import folding
from jlcm.compression.modules.batches import Call
from jlcm.compression.modules.inventory import ANY_CONVOLUTION, require_usable, take_inventory
from jlcm.compression.modules.trace import Trace, record_trace
from jlcm.compression.modules.watching import owner_of
from jlcm.errors import InputError, cause_of
from jlcm.palette.layers import weights_of
from jlcm.planning.budget import Budget, Matrix
from jlcm.planning.layouts import laid_out
from jlcm.planning.patterns import Patterns
from jlcm.storage.shards import narrowest
from jlcm.storage.sizes import FILE_OVERHEAD, header_bytes

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
_COLUMNS_PER_STORED_ORDER = 256  # A row's place takes 32 bits, which a shorter row cannot spare.
_ROWS_TO_REORDER = 32  # Fewer make one group, whatever their order.


@dataclass(frozen=True)
class Study:
    source: nn.Module  # The caller's, which is only read.
    module: nn.Module  # A float32 copy with its norms folded. It computes the same function.
    trace: Trace
    budget: Budget
    dense: dict[str, str]  # Matrices that stay dense, and why.
    endings: dict[str, folding.Ending]
    permutations: dict[str, list[tuple[str, int]]]  # For each reordering that folds away.
    dropped: set[str]  # The tensors that folding left with nothing to say.

    @property
    def names(self) -> list[str]:
        return [matrix.name for matrix in self.budget.matrices]

    def stored_dense(self, fitted: nn.Module) -> dict[str, Tensor]:
        """Each tensor that is no palette, as it is stored, under every name that it has."""
        packed = {id(fitted.get_parameter(name)) for name in self.names}
        given, planned = weights_of(self.source), weights_of(self.module)
        stored: dict[int, Tensor] = {}
        result = {}
        for name, tensor in weights_of(fitted).items():
            if name not in self.dropped and id(tensor) not in packed:
                if id(tensor) not in stored:
                    stored[id(tensor)] = _as_stored(tensor, planned[name], given[name])
                result[name] = stored[id(tensor)]
        return result


def _as_stored(fitted: Any, planned: Any, given: Any) -> Tensor:
    """Parameters go to fp16. Buffers may be tables whose every bit matters, and are kept."""
    rounds = isinstance(given, nn.Parameter) and given.is_floating_point()
    if rounds and (planned.abs() < folding.FP16_SAFE).all():
        return fitted.detach().clamp(-folding.FP16_SAFE, folding.FP16_SAFE).half().cpu()
    if rounds:
        return fitted.detach().to("cpu", given.dtype)
    return narrowest(given.detach().cpu())


def copy_of(module: nn.Module) -> nn.Module:
    # Pruning and the older weight norm keep a computed weight, which deepcopy refuses.
    computed = {
        id(x): x.detach().clone()
        for layer in module.modules()
        for x in vars(layer).values()
        if isinstance(x, Tensor) and not x.is_leaf
    }
    try:
        return copy.deepcopy(module, computed).eval()
    except Exception as error:  # It is the user's objects that are copied.
        cause = cause_of(error)
        raise InputError(f"the module cannot be copied ({cause}); make deepcopy work") from error


def working_copy(source: nn.Module, device: torch.device) -> nn.Module:
    require_usable(source)
    return copy_of(source).to(device).float().requires_grad_(False)


@torch.no_grad()
def study_module(
    source: nn.Module,
    module: nn.Module,
    example: Call | None,
    constraints: Constraints,
    patterns: Patterns,
    method: Method,
) -> Study:
    """`module` is the `working_copy` of `source`, and is folded in place."""
    matrices, dense = take_inventory(module, patterns)
    names = [matrix.name for matrix in matrices]
    trace = Trace() if example is None else record_trace(module, example, names)
    convolutions = [name for name in names if isinstance(owner_of(module, name), ANY_CONVOLUTION)]
    parameters = sum(parameter.numel() for parameter in source.parameters())
    budget = laid_out(Budget(matrices, 0, parameters, constraints), method.layout, convolutions)
    norms = folding.fold_statistics(module, trace)
    endings = {name: folding.ending_of(name, trace, norms) for name in names}
    dropped = {f"{norm}.{name}" for norm in norms for name in _STATISTICS}
    for matrix in budget.matrices:
        # Rows that share a scale would suffer from the norm's, which differ widely.
        if matrix.scale_per_row and folding.fold_scale(module, matrix.name, endings[matrix.name]):
            dropped.add(f"{endings[matrix.name].norm}.weight")
    study = Study(source, module, trace, budget, dense, endings, {}, dropped)
    study = _with_reordering(study, norms) if method.reorder else study
    return replace(study, budget=replace(study.budget, fixed_bytes=_fixed_bytes(study)))


def _with_reordering(study: Study, norms: set[str]) -> Study:
    """Fold each order where that is exact. Store it where rows are long, or else leave them."""
    permutations, matrices = {}, []
    for matrix in study.budget.matrices:
        if _gains_from_order(matrix):
            moved = folding.permuted_with(matrix.name, study.trace, norms)
            if moved is not None:
                permutations[matrix.name] = moved
            elif matrix.columns >= _COLUMNS_PER_STORED_ORDER:
                matrix = replace(matrix, reordered=True)
        matrices.append(matrix)
    return replace(
        study, budget=replace(study.budget, matrices=matrices), permutations=permutations
    )


def _gains_from_order(matrix: Matrix) -> bool:
    return not (matrix.one_codebook or matrix.grouped) and matrix.rows >= _ROWS_TO_REORDER


def _fixed_bytes(study: Study) -> int:
    """The dense tensors and their headers. A shared tensor may be stored under any of its names."""
    lengths = defaultdict(list)
    for name, parameter in study.module.named_parameters(remove_duplicate=False):
        lengths[id(parameter)].append(len(name))
    # Each of a palette's five tensors carries its name.
    total = FILE_OVERHEAD + sum(5 * (max(each) - each[0]) for each in lengths.values())
    unique = {id(x): (name, x) for name, x in study.stored_dense(study.module).items()}
    limit = 4 * study.budget.parameters + sum(x.nbytes for _, x in unique.values())
    return total + sum(
        x.nbytes + header_bytes(n, tuple(x.shape), limit) for n, x in unique.values()
    )
