"""The default solver for grouped and depthwise convolutions, whose groups each have a Hessian.

Rows are short, so the choice of a row's scale matters as much as error feedback. Several scales
are tried, and each row keeps its best.
"""

from dataclasses import replace

import torch
from torch import Tensor

from jlcm.compression.method import Method
from jlcm.compression.solvers.draft import (
    Draft,
    join_parts,
    nearest_table,
    packed_parts,
    require_storable,
    storable_step,
    to_bins,
)
from jlcm.compression.solvers.layer import Fitted, first_draft, first_histogram
from jlcm.compression.solvers.learning import Samples
from jlcm.compression.solvers.row_feedback import upper_root
from jlcm.palette.layout import Layout

# μ, as a share of a Hessian's mean diagonal. It grows with the columns for each sample.
_DAMPING, _DAMPING_PER_COLUMN = 0.01, 1.5
_SCALES = (1.0, 0.95, 1.05, 0.9, 1.1, 0.85, 1.16, 0.78, 1.23, 0.7, 1.32, 1.45)


def fit_grouped(
    name: str, weight: Tensor, layout: Layout, samples: Samples, method: Method
) -> Fitted:
    require_storable(name, weight)
    x = samples.compressed
    groups, count, columns = x.shape
    hessian, drift = x.mT @ x, (samples.original - x).mT @ x
    power = hessian.diagonal(dim1=1, dim2=2).mean(1)
    unit = (power + 1e-4 * power.mean() + 1e-30)[:, None, None]
    damping = _DAMPING + _DAMPING_PER_COLUMN * columns / (count + 1)
    hessian = hessian / unit + damping * torch.eye(columns, device=x.device)
    rows = weight.unflatten(0, (groups, -1))
    repair = torch.linalg.solve(hessian, rows @ drift / unit, left=False)
    target = (rows + repair * count / (count + 8 * columns)).flatten(0, 1)
    factor = upper_root(hessian)
    feedback = factor / factor.diagonal(dim1=1, dim2=2)[:, None]

    def product(a: Tensor, b: Tensor) -> Tensor:  # aᵢ·H·bᵢ for each row.
        return ((a.unflatten(0, (groups, -1)) @ hessian).flatten(0, 1) * b).sum(1)

    start = best = first_draft(target, layout, None, method)
    least = torch.full_like(start.step, torch.inf)
    for scale in _SCALES if layout.scale_per_row else _SCALES[:1]:
        draft = _sweep(replace(start, step=storable_step(start.step * scale)), target, feedback)
        if layout.scale_per_row:
            words = draft.codewords()
            step = product(words, target) / product(words, words)
            draft = replace(draft, step=storable_step(torch.where(step > 0, step, draft.step)))
        error = draft.dense() - target
        loss = product(error, error)
        better, least = loss < least, torch.minimum(loss, least)
        index = torch.where(better[:, None], draft.index, best.index)
        best = replace(best, index=index, step=torch.where(better, draft.step, best.step))
    worth = unit.flatten().repeat_interleave(len(weight) // groups)
    lost, whole, worth = (x.cpu().double() for x in (least, product(target, target), worth))
    relative = (lost @ worth) / (whole @ worth + 1e-300)
    palette = join_parts(layout, [packed_parts(best, layout)])
    return Fitted(palette, float(relative), first_histogram(best, target))


def _sweep(draft: Draft, weight: Tensor, feedback: Tensor) -> Draft:
    """Round column by column, each taking its share of the errors before it."""
    table, codebook = draft.per_row(nearest_table(draft.codebook)), draft.per_row(draft.codebook)
    wanted = weight / draft.step[:, None]
    error, index = torch.zeros_like(wanted), torch.empty_like(draft.index)
    by_group = error.unflatten(0, (len(feedback), -1))
    for j in range(weight.shape[1]):
        column = slice(j, j + 1)
        pull = wanted[:, column] + (by_group[..., :j] @ feedback[:, :j, column]).flatten(0, 1)
        index[:, column] = table.gather(1, to_bins(pull))
        error[:, column] = wanted[:, column] - codebook.gather(1, index[:, column])
    return replace(draft, index=index)
