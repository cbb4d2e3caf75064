"""The unscaled matrix P, which is all that a lookup needs of a palette."""

from dataclasses import dataclass

from torch import Tensor

from jlcm.palette.layout import packed_bytes
from jlcm.palette.packing import unpack
from jlcm.palette.trellis import decode


def index_bits(codebook: Tensor) -> int:
    """The width of plain indices into a codebook, which has 2**bits columns."""
    return codebook.shape[1].bit_length() - 1


@dataclass(frozen=True, eq=False)
class Table:
    """Its fields are the last arguments of `ops.expand` and `ops.rows`, in their order."""

    indices: Tensor
    codebook: Tensor
    columns: int
    group_rows: int

    @property
    def rows(self) -> int:
        return self.indices.shape[0]

    @property
    def position_bits(self) -> int:
        """The width of a plain index into the codebook."""
        return index_bits(self.codebook)

    @property
    def trellis(self) -> bool:
        """A trellis shows in rows that are too short to hold plain indices."""
        return self.indices.shape[1] != packed_bytes(self.columns, self.position_bits)

    @property
    def bits(self) -> int:
        """The width of the indices as they are stored."""
        return self.position_bits - self.trellis

    def positions(self, ids: Tensor) -> Tensor:
        """Where in its codebook each weight of the rows `ids` is: int64 [len(ids), columns]."""
        if not self.trellis:
            return unpack(self.indices[ids], self.bits, self.columns)

        def above(distance: int) -> Tensor:
            found = self.indices.index_select(0, (ids - distance).clamp_min(0))
            return found.mul_((ids >= distance)[:, None])

        return decode(above, self.bits, self.columns)
