"""Compressing one matrix. It goes a slab of whole heads at a time, from the top."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jlcm.compression.arithmetic import fast_product
from jlcm.compression.method import METHODS, Method
from jlcm.compression.solvers.alternating import alternate
from jlcm.compression.solvers.basis import Basis, choose_basis, column_power
from jlcm.compression.solvers.clustering import initialise_by
from jlcm.compression.solvers.draft import (
    Draft,
    join_parts,
    packed_parts,
    require_storable,
    storable_step,
)
from jlcm.compression.solvers.kmeans import initialise
from jlcm.compression.solvers.learning import Response, Samples, learn
from jlcm.compression.solvers.row_feedback import assign_along_paths, assign_by_stages
from jlcm.compression.solvers.statistics import Curvature, Statistics, repaired
from jlcm.compression.solvers.strip_drafts import initialise_uniform, initialise_windows
from jlcm.compression.solvers.viterbi import RowCosts, WindowRounding
from jlcm.palette.codings import STRIP_ROWS, UNIFORM, WINDOW
from jlcm.palette.layout import CODEWORD_ONE, Layout
from jlcm.palette.packing import slab_rows
from jlcm.palette.palette import Palette
from jlcm.planning.budget import distortion

HISTOGRAM_BINS = 48
_DATA_FREE_SLAB = 1 << 20
_SOLVER_SLAB = 1 << 23  # Larger, since each slab pays for a Python loop over the columns.
_MEASURED_ROWS = 128  # Of a slab, at least. Its error is only reported, so a sample serves.
_SHRINKAGE = 1.3  # Rounding with the least error shrinks weights by this share, over 4**bits.


@dataclass(frozen=True)
class Inputs:
    """What is known of the input that some layers share."""

    basis: Basis
    energy: Tensor  # Each input's mean square, measured or guessed.
    statistics: Statistics | None = None
    curvature: Curvature | None = None
    samples: Samples | None = None  # For a solver that learns by gradient.
    unshrunk: bool = False  # Whether outputs should keep their spread, at a little more error.

    def growth(self, layout: Layout) -> float:
        """The share by which weights are aimed too high, to make up for their shrinkage."""
        return self.unshrunk * _SHRINKAGE / 4.0**layout.bits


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

    `grams` lets the rows of each attention head take up each other's errors. With heads of
    one row, it says which rows window codes should spare.
    """
    require_storable(name, weight)
    palettes, losses = [], torch.zeros(2, dtype=torch.float64)
    histogram: list[int] = []
    for span, part in layout.parts():
        slabs, draft = [], None
        width = 1 if grams is None else grams.shape[1]
        for rows in _slabs(span, part, inputs, width):
            if method.alternates:
                heads = None if grams is None else grams[rows.start // width : rows.stop // width]
                target = _target(weight, rows, inputs, part)
                draft = _fit_rows(target, part, inputs, rounds, method, heads, above=draft)
                loss = _squared_sizes(inputs, draft.dense() - target, target)
                if inputs.curvature is not None:
                    draft = replace(draft, index=draft.index[:, inputs.curvature.order.argsort()])
            else:
                after = (response or Response()).rows(rows)
                draft, target, loss = _learn_rows(weight[rows], part, inputs, after, method)
            slabs.append(packed_parts(draft, part))
            losses += loss.cpu()
            histogram = histogram or first_histogram(draft, target)
        palettes.append(join_parts(part, slabs, column_scale=inputs.basis.stored_scale))
    error = float(losses[0] / losses[1].clamp_min(1e-300))
    return Fitted(Palette.joined(palettes), error, histogram)


def _slabs(span: slice, layout: Layout, inputs: Inputs, head_rows: int) -> list[slice]:
    elements = _DATA_FREE_SLAB if inputs.curvature is None else _SOLVER_SLAB
    whole = STRIP_ROWS if layout.coding == UNIFORM else layout.group_rows
    height = slab_rows(layout.columns, math.lcm(whole, head_rows), elements)
    if inputs.samples is not None and len(inputs.samples.original) > 1:
        height = layout.rows  # A grouped convolution's rows read different inputs.
    starts = range(span.start, span.stop, height)
    return [slice(start, min(start + height, span.stop)) for start in starts]


def first_draft(weight: Tensor, layout: Layout, importance: Tensor | None, method: Method) -> Draft:
    if method.clustering is None:
        return initialise(weight, layout, importance)
    return initialise_by(method.clustering, weight, layout, importance)


def _learn_rows(
    weight: Tensor, layout: Layout, inputs: Inputs, response: Response, method: Method
) -> tuple[Draft, Tensor, Tensor]:
    """The draft by the paper's solvers, its target, and the squared sizes of error and target.

    The paper's clustering sees the weights alone.
    """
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


def _target(weight: Tensor, rows: slice, inputs: Inputs, layout: Layout) -> Tensor:
    """What these rows should approximate. If calibrated, columns are in the curvature's order."""
    if inputs.statistics is None or inputs.curvature is None:
        return inputs.basis.weights(weight[rows])
    # Feedback undoes the shrinkage in the directions that the inputs fill. Damping rules the rest.
    growth = inputs.growth(layout)
    return repaired(weight, rows, inputs.statistics, inputs.basis, inputs.curvature, growth)


def _fit_rows(
    target: Tensor,
    layout: Layout,
    inputs: Inputs,
    rounds: int,
    method: Method,
    grams: Tensor | None,
    above: Draft | None,
) -> Draft:
    curvature = inputs.curvature
    importance = (
        curvature.hessian.diagonal() if curvature else inputs.basis.importance(inputs.energy)
    )
    if layout.coding == WINDOW:
        draft = initialise_windows(target, layout, importance, above)
    elif layout.coding == UNIFORM:
        draft = initialise_uniform(target, layout)
    else:
        draft = first_draft(target, layout, importance, method)
    costs = None
    if grams is not None and grams.shape[1] == 1:
        costs, grams = RowCosts(grams.flatten().to(target)), None
    if curvature is None:
        return WindowRounding(draft, costs).apart(target) if layout.coding == WINDOW else draft
    if growth := inputs.growth(layout):  # The codewords then spread as widely as the weights.
        draft = replace(draft, step=storable_step(draft.step * (1 + growth / 2)))
    if grams is None or not layout.scale_per_row:
        return alternate(draft, target, curvature, rounds, layout.scale_per_row, costs)
    if layout.coding == WINDOW:
        return assign_along_paths(draft, target, curvature, grams.to(target), distortion(layout))
    return assign_by_stages(draft, target, curvature, grams.to(target))


def _squared_sizes(inputs: Inputs, *matrices: Tensor) -> Tensor:
    """At the outputs, if calibrated."""
    hessian = None if inputs.curvature is None else inputs.curvature.hessian
    step = 1 if hessian is None else max(1, len(matrices[0]) // _MEASURED_ROWS)
    samples = (x[::step] for x in matrices)
    sizes = [((x if hessian is None else fast_product(x, hessian)) * x).sum() for x in samples]
    return torch.stack(sizes) * step


def first_histogram(draft: Draft, target: Tensor) -> list[int]:
    group = slice(draft.group_rows)
    values = (target[group] / draft.step[group, None] / CODEWORD_ONE).cpu()
    return values.clamp(-1, 1).histc(HISTOGRAM_BINS, -1, 1).long().tolist()
