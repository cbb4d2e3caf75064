"""Compressing a studied module: reorder, choose widths, fit in sequence, distil."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from jlcm.compression.method import Method
from jlcm.compression.modules.batches import Call
from jlcm.compression.modules.fitting import Fitter, matrix_of, used_once
from jlcm.compression.modules.gradients import pooled_samples
from jlcm.compression.modules.sensitivity import measure_sensitivity, typical_sensitivity
from jlcm.compression.modules.study import Study
from jlcm.compression.modules.tuning import tune
from jlcm.compression.settings import Settings
from jlcm.compression.solvers.clustering import describe_rows, order_rows
from jlcm.errors import warn
from jlcm.palette.palette import Weight
from jlcm.planning.allocation import allocate
from jlcm.storage.record import Record


@dataclass(frozen=True)
class ModuleEffort:
    live_bytes: int  # Of one module's activations on all the calibration batches. Two are run.
    rounds: int  # Of the alternating solver.
    passes: int  # Of distillation, over the calibration batches.


MODULE_EFFORTS = {
    "fast": ModuleEffort(1 << 31, rounds=1, passes=0),
    "normal": ModuleEffort(1 << 31, rounds=2, passes=3),
    "best": ModuleEffort(1 << 32, rounds=3, passes=12),
}


@torch.no_grad()
def reorder(study: Study, method: Method) -> None:
    """Reorder the study's module in place, wherever the next layer can follow."""
    for matrix in study.budget.matrices:
        if moved := study.permutations.get(matrix.name):
            rows = describe_rows(matrix_of(study.module, matrix.name), matrix.scale_per_row)
            order = order_rows(rows, method.clustering)
            for name, axis in moved:
                parameter = study.module.get_parameter(name)
                parameter.copy_(parameter.index_select(axis, order.to(parameter.device)))


def _is_short(study: Study, calls: Sequence[Call]) -> bool:
    """Whether most weights would see fewer inputs than they have columns."""
    sizes = [sum(x.numel() for x in call.tensors()) for call in calls]
    matrices = {matrix.name: matrix for matrix in study.budget.matrices}
    seen = dict.fromkeys(matrices, 0.0)
    for step in study.trace.steps:
        if step.use is not None:
            shape = torch.Size(study.trace.shapes[step.writes[0]])
            places = shape.numel() / max(1, shape[step.use.axis])
            seen[step.use.weight] += places * sum(sizes) / max(1, sizes[0])
    balance = sum(
        m.rows * m.columns * (1 if seen[name] < m.columns else -1)
        for name, m in matrices.items()
        if seen[name]
    )
    return balance > 0


@torch.no_grad()
def compress_study(
    study: Study, calls: Sequence[Call], settings: Settings, record: Record
) -> dict[str, Weight]:
    """Every weight to be stored, under each of its names. The first of `calls` was traced."""
    method, effort = settings.method, MODULE_EFFORTS[settings.effort]
    reorder(study, method)
    short = bool(calls) and _is_short(study, calls)
    if short:
        warn(
            "the calibration data is short: most layers see fewer inputs than they have columns; "
            "give more batches"
        )
    shared = [name for name in study.names if not used_once(study, name)]
    pooled = pooled_samples(study.module, calls, shared) if calls and method.alternates else {}
    if calls and not short and not all(m.pinned_bits for m in study.budget.matrices):
        sensitivity = measure_sensitivity(study, calls, pooled, method)
    else:
        sensitivity = typical_sensitivity(study)
    fitter = Fitter(study, allocate(study.budget, record.alpha, sensitivity), method, effort.rounds)
    fitter.run(calls, pooled, in_sequence=True)
    palettes = {name: fitter.fitted[name].palette for name in study.names}
    if method.alternates and not short:
        tune(study, fitter.module, palettes, calls, effort.passes, settings.seed)
    for name in study.names:
        record.errors[name] = fitter.fitted[name].error
        record.histograms[name] = fitter.fitted[name].histogram
    by_identity = {id(study.module.get_parameter(name)): x for name, x in palettes.items()}
    everywhere = {
        name: by_identity[id(parameter)]
        for name, parameter in study.module.named_parameters(remove_duplicate=False)
        if id(parameter) in by_identity
    }
    return {**everywhere, **study.stored_dense(fitter.module)}
