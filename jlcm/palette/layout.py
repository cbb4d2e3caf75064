"""The shape of a palette, and the one home of its byte count. Needs no torch."""

import math
from dataclasses import dataclass

from jlcm.errors import InputError

WIDTHS = (1, 2, 3, 4, 5, 6, 7, 8)
TRELLIS_WIDTHS = (1, 2, 3, 4, 5)  # Wider codebooks are too large for a byte shuffle.
# From here on a row's bytes tell its width, and so the shapes tell a trellis from plain indices.
TRELLIS_COLUMNS = 8
MIX_WIDTH = 64
# A codeword is an 8-bit fixed-point number, worth its integer over this. Palettes then lie
# within (-1, 1) and a row's scale is about its largest weight, which suits fp16.
CODEWORD_ONE = 128
CODEWORD_MAX = 127

ITEM_BYTES = {"uint8": 1, "int8": 1, "float16": 2, "float32": 4, "int32": 4}


def packed_bytes(columns: int, bits: int) -> int:
    """Bytes in one row of indices. Rows start on byte boundaries."""
    return (columns * bits + 7) // 8


@dataclass(frozen=True)
class Layout:
    """How one matrix is stored.

    P[i, j] = codebook[i // group_rows, position[i, j]] / 128
    y = (row_scale ⊙ (P · mix(column_scale ⊙ x)))[row_order]
    """

    rows: int
    columns: int
    bits: int
    group_rows: int  # Rows that share a codebook. The last group may be short.
    scale_per_row: bool = True  # Otherwise a scale per group.
    column_scales: int = 0  # 0, or one for each equal run of columns (an input channel).
    mix: bool = False
    reordered: bool = False  # Whether a row order is stored.
    trellis: bool = False  # Whether positions follow trellis.py. Otherwise they are the indices.

    def __post_init__(self) -> None:
        sizes = (self.rows, self.columns, self.bits, self.group_rows, self.column_scales)
        flags = (self.scale_per_row, self.mix, self.reordered, self.trellis)
        if not (
            all(type(size) is int for size in sizes)
            and all(type(flag) is bool for flag in flags)
            and self.bits in (TRELLIS_WIDTHS if self.trellis else WIDTHS)
            and self.columns >= (TRELLIS_COLUMNS if self.trellis else 1)
            and 1 <= self.group_rows <= self.rows
            and self.column_scales >= 0
            and self.columns % max(self.column_scales, 1) == 0
        ):
            raise InputError(f"{self} describes no valid palette; compress the model again")

    @property
    def shape(self) -> tuple[int, int]:
        return (self.rows, self.columns)

    @property
    def groups(self) -> int:
        return -(-self.rows // self.group_rows)

    @property
    def codewords(self) -> int:
        """In each codebook."""
        return 1 << (self.bits + self.trellis)

    def tensors(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """The type and shape of each tensor that a palette with this layout holds."""
        specs: dict[str, tuple[str, tuple[int, ...]]] = {
            "indices": ("uint8", (self.rows, packed_bytes(self.columns, self.bits))),
            "codebook": ("int8", (self.groups, self.codewords)),
            "row_scale": ("float16", (self.rows if self.scale_per_row else self.groups,)),
        }
        if self.column_scales:
            specs["column_scale"] = ("float16", (self.column_scales,))
        if self.reordered:
            specs["row_order"] = ("int32", (self.rows,))
        return specs

    @property
    def nbytes(self) -> int:
        """Bytes of tensor data, before any file header."""
        return sum(tensor_bytes(dtype, shape) for dtype, shape in self.tensors().values())


def tensor_bytes(dtype: str, shape: tuple[int, ...]) -> int:
    return ITEM_BYTES[dtype] * math.prod(shape)
