"""Short timings of the real steps, from which a job's duration is worked out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from time import perf_counter

import torch

from jlcm.compression.arithmetic import fast
from jlcm.compression.method import Method
from jlcm.compression.products import add_times
from jlcm.compression.solvers.layer import describe_inputs, fit_matrix
from jlcm.compression.solvers.statistics import Statistics
from jlcm.palette.codings import PLAIN
from jlcm.palette.layout import Layout
from jlcm.planning.budget import Budget, Matrix

TINY = 500_000  # Parameters. For fewer, timing the solver would take as long as running it.
TINY_SECONDS = 3.0
_RUNS, _PATIENCE = 4, 1.0  # A step is repeated within these seconds, since its first runs warm up.
_COLUMNS, _FEW_ROWS, _MANY_ROWS = 256, 64, 1024  # Of the matrices that the solver is timed on.
_SLAB_SIDE = 1024  # Without data it is quick enough to be timed on a slab of the real size.


def seconds_of(step: Callable[[], object], device: torch.device) -> float:
    times: list[float] = []
    while len(times) < _RUNS and sum(times) < _PATIENCE:
        start = perf_counter()
        step()
        torch.ones(1, device=device).item()  # Waits for the device to finish.
        times.append(perf_counter() - start)
    return min(times)


def noise(*shape: int) -> torch.Tensor:
    """Leaves torch's own generator as it was."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@dataclass(frozen=True)
class Speeds:
    """Seconds for one of each."""

    fast: float  # A multiply-add in a product that may round.
    exact: float  # The same in float32.
    element: float  # A number in one element-wise pass over a large tensor.


@cache
def speeds(device: torch.device) -> Speeds:
    """Results go into tensors that exist, since what fresh pages cost varies tenfold."""

    square = noise(1024, 1024).to(device)
    large, other = square.repeat(4, 1), square.repeat(4, 1)
    element = seconds_of(lambda: other.add_(large), device) / large.numel()
    narrow, total, out = fast(square), fast(torch.zeros_like(square)), torch.zeros_like(square)
    rounded = seconds_of(lambda: add_times(total, narrow, narrow.T), device)
    exact = seconds_of(lambda: torch.mm(square, square.T, out=out), device)
    return Speeds(rounded / len(square) ** 3, exact / len(square) ** 3, element)


@dataclass(frozen=True)
class SolverClock:
    """How long this job's solver takes, at the width that α gives on average."""

    budget: Budget
    alpha: float
    method: Method
    device: torch.device

    def data_free(self, matrices: Sequence[Matrix]) -> float:
        if not matrices:
            return 0.0
        columns = max(_COLUMNS, min(self._largest.columns, _SLAB_SIDE))
        layout = self._layout(_SLAB_SIDE, columns)
        each = _fitting_seconds(layout, self.method, None, 0, self.device) / math.prod(layout.shape)
        return each * sum(matrix.rows * matrix.columns for matrix in matrices)

    def calibrated(self, matrices: Sequence[Matrix], rounds: int, head_rows: int = 0) -> float:
        """With `head_rows`, the rows of each head help each other, and there are no rounds."""
        if not matrices or not self.method.alternates:
            return self.data_free(matrices)
        few, many = (
            _fitting_seconds(
                self._layout(rows, _COLUMNS), self.method, rounds, head_rows, self.device
            )
            for rows in (_FEW_ROWS, _MANY_ROWS)
        )
        weight = max(many - few, many / 4) / (_MANY_ROWS - _FEW_ROWS) / _COLUMNS
        column = max(0.0, few / _COLUMNS - _FEW_ROWS * weight)
        speed, rounds = speeds(self.device), 0 if head_rows else rounds
        # Products with the Hessian, for each weight and each column more than were timed.
        layout = self._layout(_MANY_ROWS, _COLUMNS)
        settled = layout.mix and layout.coding != PLAIN  # As a large matrix of Gaussians is.
        product = (5 + (2 if settled else 6) * rounds) * speed.fast
        return sum(
            m.columns * column
            + m.rows * m.columns * (weight + max(0, m.columns - _COLUMNS) * product)
            for m in matrices
        )

    def passes(self, elements: float) -> float:
        """For element-wise work on so many numbers in all."""
        return elements * speeds(self.device).element

    def factoring(self, columns: int) -> float:
        """For one Hessian: changing its basis, ordering it, and its Cholesky factor."""
        speed = speeds(self.device)
        return columns**2 * (40 * speed.element + columns / 3 * speed.exact)

    @property
    def _largest(self) -> Matrix:
        return max(self.budget.matrices, key=lambda matrix: matrix.rows * matrix.columns)

    def _layout(self, rows: int, columns: int) -> Layout:
        like = self._largest
        bits = min(self.budget.widths(like), key=lambda bits: abs(bits - 16 / self.alpha))
        scales = columns if like.column_scales else 0
        matrix = replace(like, rows=rows, columns=columns, column_scales=scales, reordered=False)
        return self.budget.layout(matrix, bits)


@cache
def _fitting_seconds(
    layout: Layout, method: Method, rounds: int | None, head_rows: int, device: torch.device
) -> float:
    """For one matrix of noise. With None for `rounds`, it is fitted without data."""
    weight = noise(*layout.shape).to(device)
    known: Statistics | torch.Tensor = weight.new_ones(layout.columns)
    if rounds is not None:
        known = Statistics(layout.columns, device)
        for x in noise(2, layout.columns, layout.columns).to(device):
            known.add(x, 1.01 * x)
    inputs, grams = describe_inputs([weight], layout, known, method), None
    if head_rows:
        width = math.gcd(head_rows, layout.rows)
        grams = torch.eye(width).expand(layout.rows // width, -1, -1)
    return seconds_of(
        lambda: fit_matrix("noise", weight, layout, inputs, rounds or 0, method, None, grams),
        device,
    )
