"""What calibration learns about a layer's inputs, and the problem that follows from it.

With X the inputs in the original model and X̃ those in the compressed one, the paper's loss
before the activation is ‖X̃·Qᵀ − X·Wᵀ‖² + μ‖Q − W‖². Up to a constant that is

    tr((Q − W*)·H·(Q − W*)ᵀ),    H = X̃ᵀX̃ + μI,    W* = W + DᵀX̃·H⁻¹,

where D = (X − X̃)·Wᵀ is the error that the layer inherits. Fitting W* repairs it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from jlcm.compression.arithmetic import fast, fast_product
from jlcm.compression.products import add_times
from jlcm.compression.solvers.basis import Basis
from jlcm.errors import InputError

_LEAST_DAMPING = 0.01
_OUTLIER = 8  # Times the median input's energy, and the most that any adds to the typical one.
_BANDS, _LEAST_BAND = 8, 192  # Of the Hessian's rows. Each is summed only from its diagonal on.
_SOLVED_AT_ONCE = 256
# Whitened columns that share one estimate of the repair's worth, and the least rows that it reads.
_TRUST_COLUMNS, _TRUST_ROWS = 64, 256


class Statistics:
    """Sums over samples, gathered a batch at a time."""

    def __init__(self, columns: int, device: torch.device) -> None:
        self._hessian, self._mirrored = torch.zeros(columns, columns, device=device), True
        height = max(_LEAST_BAND, columns // _BANDS)
        self._bands = [slice(start, start + height) for start in range(0, columns, height)]
        # These two are kept for each half of the data, which takes the batches in turn.
        self.drift: dict[int, Tensor] = {}  # (X − X̃)ᵀX̃
        self.deficit: dict[int, Tensor] = {}  # RᵀX̃, for an error R that the outputs should cancel.
        self.samples = self._batches = 0

    def add(
        self,
        x: Tensor,
        original: Tensor | None = None,
        weights: Tensor | None = None,
        output_error: Tensor | None = None,
    ) -> None:
        """Add X̃ and X [samples, columns], each sample's weight, and R [samples, rows]."""
        root = x.new_ones(len(x), 1) if weights is None else weights.sqrt()[:, None].to(x)
        self.samples += int((root > 0).sum())
        weighted = fast(x * root)
        for band in self._bands:
            rest = slice(band.start, None)
            add_times(self._hessian[band, rest], weighted[:, band].T, weighted[:, rest])
        self._mirrored = False
        half, self._batches = self._batches % 2, self._batches + 1
        if original is not None:
            _add(self.drift, half, (original - x).mul_(root), weighted)
        if output_error is not None:
            _add(self.deficit, half, output_error * root, weighted)

    @property
    def hessian(self) -> Tensor:
        """X̃ᵀX̃"""
        for band in () if self._mirrored else self._bands:
            self._hessian[band.stop :, band] = self._hessian[band, band.stop :].T
        self._mirrored = True
        return self._hessian

    @property
    def energy(self) -> Tensor:
        """Each input's summed square. With few samples it leans towards equal values."""
        diagonal = self.hessian.diagonal()
        return diagonal + diagonal.mean() * 16 / (self.samples + 1) + 1e-30


def _add(totals: dict[int, Tensor], half: int, errors: Tensor, x: Tensor) -> None:
    if half not in totals:
        totals[half] = x.new_zeros(errors.shape[1], x.shape[1], dtype=torch.float32)
    add_times(totals[half], fast(errors).T, x)


def _damping(statistics: Statistics, basis: Basis) -> Tensor:
    """μ for each input, from its own energy and from a typical input's in the basis.

    Directions that the samples happen to miss must not look free, so it grows with the columns
    for each sample. A few inputs may be thousands of times the rest, and must not set it for all.
    """
    energy = statistics.energy
    scaled, scarcity = basis.scaled(energy), len(energy) / (statistics.samples + 1)
    typical = scaled.clamp_max(_OUTLIER * scaled.median()).mean() * (energy / scaled)
    return _LEAST_DAMPING * typical + scarcity * (energy + 2 * typical)


@dataclass(frozen=True)
class Curvature:
    """H in a layer's basis, scaled to a mean diagonal of 1 and factored.

    Columns are in `order`, the most important first. H = (I + F)·diag(pivots)·(I + F)ᵀ with F
    strictly upper triangular, so F[k, j] is the share of column k's error that column j takes.
    """

    order: Tensor
    hessian: Tensor
    feedback: Tensor
    pivots: Tensor
    unit: float  # What H was divided by.
    damping: Tensor  # μ, for the inputs as they come.

    @classmethod
    def of(cls, statistics: Statistics, basis: Basis) -> "Curvature":
        diagonal = statistics.hessian.diagonal()
        undamped = diagonal.clone()  # Put back afterwards: at 7B, a copy of H is half a gigabyte.
        diagonal += (damping := _damping(statistics, basis))
        hessian = basis.hessian(statistics.hessian)
        diagonal.copy_(undamped)
        unit = float(hessian.diagonal().mean()) or 1.0
        order = hessian.diagonal().argsort(descending=True, stable=True)
        hessian = hessian[order][:, order].div_(unit)
        jitter = 1e-4  # More is added only if rounding has left H indefinite.
        while True:
            hessian.diagonal().add_(jitter)
            factor, failed = torch.linalg.cholesky_ex(hessian.flip(0, 1))
            if not failed:
                break
            jitter *= 4
            if jitter > 1e6:
                raise InputError("the model overflows on the calibration data; check both")
        factor = factor.flip(0, 1)
        pivots = factor.diagonal().clone()
        factor.div_(pivots).diagonal().zero_()
        return cls(order, hessian, factor, pivots.square(), unit, damping)

    def exposure(self, x: Tensor) -> Tensor:
        """The squared error that each input of x meets, if feedback passes on errors of size 1."""
        return _divided(x[:, self.order], self.feedback.T, upper=False).square_().sum(1)

    def whiten(self, rows: Tensor) -> Tensor:
        """The first half of rows · H⁻¹, with the columns in `order`."""
        return _divided(rows, self.feedback.T, upper=False) / self.pivots.sqrt()

    def finish_solving(self, whitened: Tensor) -> Tensor:
        return _divided(whitened / self.pivots.sqrt(), self.feedback, upper=True)


def _divided(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    """rows · (I + triangle)⁻¹. In blocks, nearly all of the work is fast products."""
    rows, rounded = rows.clone(), fast(torch.empty_like(rows))
    for start in range(0, len(triangle), _SOLVED_AT_ONCE)[:: 1 if upper else -1]:
        block = slice(start, start + _SOLVED_AT_ONCE)
        known = slice(start) if upper else slice(block.stop, None)
        rest = rows[:, block] - fast_product(rounded[:, known], triangle[known, block])
        rows[:, block] = rounded[:, block] = torch.linalg.solve_triangular(
            triangle[block, block], rest, upper=upper, left=False, unitriangular=True
        )
    return rows


def repaired(
    weight: Tensor,
    rows: slice,
    statistics: Statistics,
    basis: Basis,
    curvature: Curvature,
    growth: float = 0,
) -> Tensor:
    """These `rows` of W*, in the basis and with columns in the curvature's order.

    All of W* − W would fit the text's noise too. So each half of the data proposes a repair, and
    their sum is trusted as far as they agree: one half is held-out data for the other.

    With `growth`, the damping pulls towards (1 + growth)·W.
    """
    weight, drift, deficit = weight[rows].float(), statistics.drift, statistics.deficit
    target, repairs = basis.weights(weight)[:, curvature.order], len(drift or deficit) == 2
    if not (growth or repairs):
        return target

    def whitened(pull: Tensor) -> Tensor:
        return curvature.whiten(basis.inputs(pull)[:, curvature.order] / curvature.unit)

    def proposed(some: slice, sign: int) -> Tensor:
        """The first half's repair of some of the rows, plus or minus the second's."""
        pull = torch.zeros_like(weight[some])
        if deficit:
            pull += deficit[0][rows][some].add(deficit[1][rows][some], alpha=sign)
        if drift:
            pull += fast_product(weight[some], drift[0].add(drift[1], alpha=sign))
        return whitened(pull)

    change = whitened(growth * curvature.damping * weight) if growth else torch.zeros_like(target)
    if repairs:
        sample = slice(None, None, max(1, len(weight) // _TRUST_ROWS))
        repair = proposed(slice(None), 1)
        change.addcmul_(repair, _trust(repair[sample], proposed(sample, -1)))
    return target + curvature.finish_solving(change)


def _trust(total: Tensor, difference: Tensor) -> Tensor:
    """For each column, the share of the sum of two proposals that is not their noise."""
    runs = torch.arange(total.shape[1], device=total.device) // _TRUST_COLUMNS
    noise, size = (torch.bincount(runs, x.square().sum(0)) for x in (difference, total))
    return (1 - noise / size.clamp_min(1e-30)).clamp_min(0)[runs]
