"""What each width of each matrix costs in bytes and in error. Needs no torch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from jlcm.backends.contract import Constraints
from jlcm.errors import InputError
from jlcm.palette.layout import TRELLIS_COLUMNS, TRELLIS_WIDTHS, Layout, packed_bytes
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

    def _sparse_bits(self, alpha: float) -> int:
        """The most that is not above the average, and leaves the other matrices 2 bits."""
        tables = replace(self, matrices=[m for m in self.matrices if m.sparse])
        others = self.uniform_bytes(2) - tables.uniform_bytes(2)
        room, widths = budget_bytes(self.parameters, alpha) - others, self.constraints.widths
        fitting = (x for x in widths if x <= 16 / alpha and tables.uniform_bytes(x) <= room)
        return max(fitting, default=min(widths))

    def at(self, alpha: float) -> "Budget":
        """With the widths of sparse matrices settled."""
        bits = self._sparse_bits(alpha)
        matrices = [
            replace(m, pinned_bits=m.pinned_bits or bits) if m.sparse else m for m in self.matrices
        ]
        return replace(self, matrices=matrices)

    def sparse_bytes(self, alpha: float) -> int:
        return sum(
            m.rows * packed_bytes(m.columns, m.pinned_bits or self._sparse_bits(alpha))
            for m in self.matrices
            if m.sparse
        )

    def require_reachable(self, alpha: float) -> None:
        highest = math.floor(self.alpha_at(1) * 100) / 100
        if self.uniform_bytes(1) > budget_bytes(self.parameters, alpha):
            raise InputError(
                f"no width reaches α = {alpha:g} for this model; the nearest is --alpha {highest:g}"
            )
