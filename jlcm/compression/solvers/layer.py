"""Compressing one matrix. Only the rows of a head interact, so it goes a slab at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jlcm.compression.method import METHODS, Method
from jlcm.compression.solvers.alternating import alternate
from jlcm.compression.solvers.basis import Basis, choose_basis, column_power
from jlcm.compression.solvers.clustering import initialise_by
from jlcm.compression.solvers.draft import Draft, join_parts, packed_parts, require_storable
from jlcm.compression.solvers.kmeans import initialise
from jlcm.compression.solvers.learning import Response, Samples, learn
from jlcm.compression.solvers.row_feedback import assign_by_stages
from jlcm.compression.solvers.statistics import Curvature, Statistics, repaired
from jlcm.palette.layout import CODEWORD_ONE, Layout
from jlcm.palette.packing import slab_rows
from jlcm.palette.palette import Palette

HISTOGRAM_BINS = 48
_DATA_FREE_SLAB = 1 << 20
_SOLVER_SLAB = 1 << 23  # Larger, since each slab pays for a Python loop over the columns.


@dataclass(frozen=True)
class Inputs:
    """What is known of the input that some layers share."""

    basis: Basis
    energy: Tensor  # Each input's mean square, measured or guessed.
    statistics: Statistics | None = None
    curvature: Curvature | None = None
    samples: Samples | None = None  # For a solver that learns by gradient.


@dataclass(frozen=True)
class Fitted:
    palette: Palette
    error: float  # Relative and squared: of the outputs if calibrated, otherwise of the weights.
    histogram: list[int]  # The weights behind the first codebook, in equal bins over (-1, 1).


def describe_inputs(
    matrices: Sequence[Tensor],
    layout: Layout,
    known: Statistics | Tensor,
    method: Method = METHODS["default"],
) -> Inputs:
    """For matrices that read one input, from its statistics or from a guess at its energy."""
    power = torch.stack([column_power(matrix) for matrix in matrices]).sum(0)
    energy = known.energy if isinstance(known, Statistics) else known.to(power) + 1e-30
    fed_back = layout.mix and method.alternates and isinstance(known, Statistics)
    basis = choose_basis(power, None if fed_back else energy, layout.column_scales, layout.mix)
    if isinstance(known, Statistics):
        return Inputs(basis, energy, known, Curvature.of(known, basis))
    return Inputs(basis, energy)


def rounded_to_fp16(name: str, tensor: Tensor) -> Tensor:
    """A tensor that stays dense, as it is stored."""
    require_storable(name, tensor)
    return tensor.half()


def fit_matrix(
    name: str,
    weight: Tensor,
    layout: Layout,
    inputs: Inputs,
    rounds: int,
    method: Method = METHODS["default"],
    response: Response | None = None,
    grams: Tensor | None = None,
) -> Fitted:
    """`response` is what follows the layer, for the solvers that take the error after it.

    `grams` lets the rows of each attention head take up each other's errors.
    """
    require_storable(name, weight)
    elements = _DATA_FREE_SLAB if inputs.curvature is None else _SOLVER_SLAB
    width = 1 if grams is None else grams.shape[1]
    height = slab_rows(layout.columns, math.lcm(layout.group_rows, width), elements)
    if inputs.samples is not None and len(inputs.samples.original) > 1:
        height = layout.rows  # A grouped convolution's rows read different inputs.
    parts, losses = [], torch.zeros(2, dtype=torch.float64)
    histogram: list[int] = []
    for start in range(0, layout.rows, height):
        rows = slice(start, start + height)
        if method.alternates:
            heads = None if grams is None else grams[start // width : rows.stop // width]
            draft, target, loss = _fit_rows(weight, rows, layout, inputs, rounds, method, heads)
        else:
            after = (response or Response()).rows(rows)
            draft, target, loss = _learn_rows(weight[rows], layout, inputs, after, method)
        parts.append(packed_parts(draft, layout))
        losses += loss.cpu()
        histogram = histogram or first_histogram(draft, target)
    palette = join_parts(layout, parts, column_scale=inputs.basis.stored_scale)
    return Fitted(palette, float(losses[0] / losses[1].clamp_min(1e-300)), histogram)


def first_draft(weight: Tensor, layout: Layout, importance: Tensor | None, method: Method) -> Draft:
    if method.clustering is None:
        return initialise(weight, layout, importance)
    return initialise_by(method.clustering, weight, layout, importance)


def _learn_rows(
    weight: Tensor, layout: Layout, inputs: Inputs, response: Response, method: Method
) -> tuple[Draft, Tensor, Tensor]:
    """Like `_fit_rows`, with the paper's solvers. Its clustering sees the weights alone."""
    target = inputs.basis.weights(weight)
    draft = first_draft(target, layout, None, method)
    if inputs.samples is None or not method.learns:
        found, wanted = draft.dense(), target
    else:
        samples = Samples(*map(inputs.basis.inputs, vars(inputs.samples).values()))
        draft = learn(draft, target, samples, response, method)
        found = response(samples.compressed, draft.dense())
        wanted = response(samples.original, target)
    return draft, target, torch.stack([(found - wanted).square_().sum(), wanted.square().sum()])


def _fit_rows(
    weight: Tensor,
    rows: slice,
    layout: Layout,
    inputs: Inputs,
    rounds: int,
    method: Method,
    grams: Tensor | None,
) -> tuple[Draft, Tensor, Tensor]:
    """The draft, what it approximates, and the squared sizes of its error and of that target."""
    basis, statistics, curvature = inputs.basis, inputs.statistics, inputs.curvature
    if statistics is None or curvature is None:
        target = basis.weights(weight[rows])
        draft = first_draft(target, layout, basis.importance(inputs.energy), method)
        sizes = [(draft.dense() - target).square_().sum(), target.square().sum()]
        return draft, target, torch.stack(sizes)
    target = repaired(weight, rows, statistics, basis, curvature)
    draft = first_draft(target, layout, curvature.hessian.diagonal(), method)
    if grams is not None and layout.scale_per_row:
        draft = assign_by_stages(draft, target, curvature, grams.to(target))
    else:
        draft = alternate(draft, target, curvature, rounds, layout.scale_per_row)
    sizes = [((x @ curvature.hessian) * x).sum() for x in (draft.dense() - target, target)]
    unordered = replace(draft, index=draft.index[:, curvature.order.argsort()])
    return unordered, target, torch.stack(sizes)


def first_histogram(draft: Draft, target: Tensor) -> list[int]:
    group = slice(draft.group_rows)
    values = (target[group] / draft.step[group, None] / CODEWORD_ONE).cpu()
    return values.clamp(-1, 1).histc(HISTOGRAM_BINS, -1, 1).long().tolist()
