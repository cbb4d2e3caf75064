"""Spending a byte budget on widths and codebooks, tensor by tensor. Needs no torch."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

from jlcm.backends.contract import Constraints
from jlcm.errors import InputError
from jlcm.palette.layout import TRELLIS_COLUMNS, TRELLIS_WIDTHS, Layout, packed_bytes
from jlcm.planning.row_ranges import levelled, run_starts, sensitivity_of
from jlcm.storage.sizes import budget_bytes, palette_bytes

# Relative squared error of the best codebook for Gaussian weights (Max, 1960). The widest are
# held back by int8 codewords. The narrowest are raised: errors that large compound with depth.
DISTORTION = {1: 2.0, 2: 0.16, 3: 0.037, 4: 0.0095, 5: 0.0025, 6: 7e-4, 7: 2e-4, 8: 9e-5}
_TRELLIS_SHARE = {1: 0.84, 2: 0.74, 3: 0.69, 4: 0.67}  # Of that error, as measured.
# With fewer weights for each codeword, a trellis gains less than its larger codebook costs.
_TRELLIS_WEIGHTS = 64
_TRELLIS_ROWS = 8  # A shorter path has too few choices.
_CODEBOOK_SHARE = 0.004  # Of the indices' bytes. Beyond it, wider indices are the better buy.
_USUAL_GROUP_ROWS = 16

# The loss that a matrix adds for each unit of relative squared error. One that may have ranges of
# rows gives a figure for each run of `row_ranges.run_rows`.
Sensitivity = float | Sequence[float]


def distortion(layout: Layout) -> float:
    return DISTORTION[layout.bits] * (_TRELLIS_SHARE[layout.bits] if layout.trellis else 1)


@dataclass(frozen=True)
class Matrix:
    """A tensor to be given a layout."""

    name: str
    rows: int
    columns: int
    column_scales: int = 0
    mix: bool = False
    shares_scale: bool = False  # Its column scale is stored by an earlier matrix.
    scale_per_row: bool = True
    reordered: bool = False
    one_codebook: bool = False
    pinned_bits: int | None = None
    grouped: bool = False  # Its rows read different inputs. Their solver follows no trellis.
    # Few of its rows are ever read, so it takes little memory. Its width follows α alone, since a
    # plan must know what is left for the others.
    sparse: bool = False


@dataclass(frozen=True)
class Budget:
    """The bytes that α allows, and what must fit in them."""

    matrices: Sequence[Matrix]
    fixed_bytes: int  # Dense tensors and file headers.
    parameters: int
    constraints: Constraints
    _totals: dict[int, int] = field(default_factory=dict, init=False, compare=False)

    def cost(self, matrix: Matrix, layout: Layout) -> int:
        return palette_bytes(matrix.name, layout, 4 * self.parameters, matrix.shares_scale)

    def total(self, layouts: Mapping[str, Layout]) -> int:
        return self.fixed_bytes + sum(self.cost(m, layouts[m.name]) for m in self.matrices)

    def widths(self, matrix: Matrix) -> tuple[int, ...]:
        return (matrix.pinned_bits,) if matrix.pinned_bits else self.constraints.widths

    def group_sizes(self, matrix: Matrix) -> list[int]:
        """The numbers of rows that a group may have, largest first."""
        rows, limits = matrix.rows, self.constraints
        if matrix.one_codebook:
            return [rows]
        sizes = {rows} | {1 << power for power in range(rows.bit_length())}
        if limits.equal_groups or limits.max_groups:
            sizes |= {rows // count for count in range(1, 65) if rows % count == 0}
        if limits.equal_groups:
            sizes = {size for size in sizes if rows % size == 0}
        most = limits.max_groups or rows
        return sorted((size for size in sizes if -(-rows // size) <= most), reverse=True)

    def allows_ranges(self, matrix: Matrix) -> bool:
        fixed = matrix.pinned_bits or matrix.one_codebook or matrix.reordered
        return self.constraints.row_ranges and matrix.scale_per_row and not fixed

    def trellis_pays(self, matrix: Matrix, bits: int) -> bool:
        return (
            self.constraints.trellis
            and not matrix.grouped
            and bits in TRELLIS_WIDTHS
            and matrix.rows >= _TRELLIS_ROWS
            and matrix.columns >= TRELLIS_COLUMNS
            and matrix.rows * matrix.columns >= _TRELLIS_WEIGHTS * (2 << bits)
        )

    def layout(self, matrix: Matrix, bits: int) -> Layout:
        """At this width, with as many codebooks as are worth their bytes."""
        share = _CODEBOOK_SHARE * packed_bytes(matrix.columns, bits)
        trellis = self.trellis_pays(matrix, bits)
        wanted = max(_USUAL_GROUP_ROWS, (1 << bits) / share) * (2 if trellis else 1)
        sizes = self.group_sizes(matrix)
        group_rows = min((size for size in sizes if size >= wanted), default=sizes[0])
        return Layout(
            matrix.rows,
            matrix.columns,
            bits,
            group_rows,
            matrix.scale_per_row,
            matrix.column_scales,
            matrix.mix,
            matrix.reordered,
            trellis,
        )

    def uniform(self, bits: int) -> dict[str, Layout]:
        """Every matrix at the allowed width nearest to `bits`."""
        return {
            m.name: self.layout(m, min(self.widths(m), key=lambda width: abs(width - bits)))
            for m in self.matrices
        }

    def uniform_bytes(self, bits: int) -> int:
        if bits not in self._totals:
            self._totals[bits] = self.total(self.uniform(bits))
        return self._totals[bits]

    @property
    def most(self) -> int:
        """The bytes beyond which nothing is gained."""
        return self.uniform_bytes(8)

    def alpha_at(self, bits: int) -> float:
        return 2 * self.parameters / self.uniform_bytes(bits)

    def at(self, alpha: float) -> "Budget":
        """With the widths of sparse matrices settled: the most that is not above the average."""
        widths = self.constraints.widths
        bits = max((bits for bits in widths if bits <= 16 / alpha), default=min(widths))
        matrices = [
            replace(m, pinned_bits=m.pinned_bits or bits) if m.sparse else m for m in self.matrices
        ]
        return replace(self, matrices=matrices)

    def sparse_bytes(self, alpha: float) -> int:
        sparse = replace(self, matrices=[m for m in self.matrices if m.sparse]).at(alpha)
        return sum(m.rows * packed_bytes(m.columns, m.pinned_bits or 0) for m in sparse.matrices)

    def require_reachable(self, alpha: float) -> None:
        highest = math.floor(self.alpha_at(1) * 100) / 100
        if self.uniform_bytes(1) > budget_bytes(self.parameters, alpha):
            raise InputError(
                f"no width reaches α = {alpha:g} for this model; the nearest is --alpha {highest:g}"
            )


def allocate(
    budget: Budget, alpha: float, sensitivity: Mapping[str, Sensitivity]
) -> dict[str, Layout]:
    """Layouts within α that minimise Σ sensitivity · distortion."""
    budget.require_reachable(alpha)
    budget = budget.at(alpha)
    allowed = min(budget_bytes(budget.parameters, alpha), budget.most)
    # One bit a weight ruins a layer however little it seems to matter, so it is a last resort.
    floor = 2 if budget.uniform_bytes(2) <= allowed else 1
    starts = _first_starts(budget, sensitivity, floor, allowed)
    levels = {m.name: levelled(m.rows, sensitivity[m.name]) for m in budget.matrices}
    widths: dict[str, int] = {}
    while True:  # Runs that come out at one width are joined, which frees the bytes of headers.
        divided = _divided(budget, starts)
        layouts = {m.name: divided.layout(m, widths[m.name]) for m in divided.matrices if widths}
        if not layouts or divided.total(layouts) > allowed:
            layouts = divided.uniform(floor)
        worth = {
            _range_name(m.name, start): sensitivity_of(levels[m.name], m.rows, start, stop)
            for m in budget.matrices
            for start, stop in pairwise([*starts[m.name], m.rows])
        }
        spare = _widen(divided, layouts, allowed - divided.total(layouts), worth)
        widths = {name: layout.bits for name, layout in layouts.items()}
        before, starts = starts, {name: _changes(name, starts[name], widths) for name in starts}
        if starts == before:
            break
    _add_codebooks(divided, layouts, spare)
    return {
        name: Layout.joined([layouts[_range_name(name, start)] for start in starts[name]])
        for name in starts
    }


def _first_starts(
    budget: Budget, sensitivity: Mapping[str, Sensitivity], floor: int, allowed: int
) -> dict[str, list[int]]:
    """The rows at which each matrix might change width: every run, if their headers fit."""
    whole = {m.name: [0] for m in budget.matrices}
    starts = whole | {
        m.name: run_starts(m.rows)
        for m in budget.matrices
        if isinstance(sensitivity[m.name], Sequence) and budget.allows_ranges(m)
    }
    fits = _divided(budget, starts).uniform_bytes(floor) <= allowed
    return starts if fits and allowed < budget.most else whole


def _range_name(name: str, start: int) -> str:
    """It is longer than the name that is stored, so a range is never priced too low."""
    return f"{name}[{start}]" if start else name


def _divided(budget: Budget, starts: Mapping[str, list[int]]) -> Budget:
    """With each range of rows as a matrix of its own."""
    matrices = [
        replace(
            m,
            name=_range_name(m.name, start),
            rows=stop - start,
            shares_scale=m.shares_scale or start > 0,
        )
        for m in budget.matrices
        for start, stop in pairwise([*starts[m.name], m.rows])
    ]
    return replace(budget, matrices=matrices)


def _changes(name: str, starts: list[int], widths: Mapping[str, int]) -> list[int]:
    """The starts at which the width changes."""
    runs = groupby(starts, key=lambda start: widths[_range_name(name, start)])
    return [next(run) for _, run in runs]


def _widen(
    budget: Budget, layouts: dict[str, Layout], spare: int, sensitivity: Mapping[str, float]
) -> int:
    """Buy the next width with the best gain per byte, until none is affordable."""
    offers: list[tuple[float, int, int, Layout]] = []

    def offer(number: int) -> None:
        matrix = budget.matrices[number]
        now = layouts[matrix.name]
        if wider := [bits for bits in budget.widths(matrix) if bits > now.bits]:
            layout = budget.layout(matrix, wider[0])
            price = budget.cost(matrix, layout) - budget.cost(matrix, now)
            gain = sensitivity[matrix.name] * (distortion(now) - distortion(layout))
            heapq.heappush(offers, (-gain / max(price, 1), number, price, layout))

    for number in range(len(budget.matrices)):
        offer(number)
    while offers:
        _, number, price, layout = heapq.heappop(offers)
        if price <= spare:
            spare -= price
            layouts[budget.matrices[number].name] = layout
            offer(number)
    return spare


def _add_codebooks(budget: Budget, layouts: dict[str, Layout], spare: int) -> None:
    """What no width can use buys smaller groups, as in the paper."""
    pending = list(budget.matrices)
    while pending:
        matrix = pending.pop(0)
        now = layouts[matrix.name]
        # A codebook needs several weights for each codeword to be worth learning.
        smaller = [
            size
            for size in budget.group_sizes(matrix)
            if size < now.group_rows and size * now.columns >= 2 * now.codewords
        ]
        if smaller:
            layout = replace(now, group_rows=smaller[0])
            price = budget.cost(matrix, layout) - budget.cost(matrix, now)
            if price <= spare:
                spare -= price
                layouts[matrix.name] = layout
                pending.append(matrix)
