"""Which calls of `jlcm::convolve` the kernel takes, and the form that it takes them in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from jlcm.palette.packing import pack, slab_rows, unpack
from jlcm.palette.table import Table

# A smaller layer is quick with standard operators, which do not round its activations.
KERNEL_WEIGHTS = 1 << 12
_BLOCK = 32  # Activations that are rounded together. They must belong to one pixel.


@dataclass(frozen=True, eq=False)
class Convolution:
    """Its fields are the operator's arguments, in their order."""

    x: Tensor
    indices: Tensor
    codebook: Tensor
    row_scale: Tensor
    column_scale: Tensor | None
    group_rows: int
    hadamard: Tensor | None
    taps: Sequence[int]
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]
    groups: int

    @property
    def mix(self) -> bool:
        return self.hadamard is not None

    @property
    def table(self) -> Table:
        columns = self.x.shape[1] * math.prod(self.taps)
        return Table(self.indices, self.codebook, columns, self.group_rows)

    def suits_kernel(self) -> bool:
        x, table = self.x, self.table
        return (
            x.dtype == torch.float32
            and x.ndim == 2 + len(self.taps) <= 4
            and self.groups == 1
            and table.rows * table.columns >= KERNEL_WEIGHTS
            and (table.columns == x.shape[1] or x.shape[1] % _BLOCK == 0)
        )

    def window(self) -> list[list[int]]:
        """Taps, stride, dilation and padding over two axes. A signal is an image of one line."""
        settings = ((self.taps, 1), (self.stride, 1), (self.dilation, 1), (self.padding, 0))
        return [[neutral, *sizes][-2:] for sizes, neutral in settings]

    def output_shape(self) -> tuple[int, ...]:
        axes = zip(
            self.x.shape[2:], self.taps, self.stride, self.dilation, self.padding, strict=True
        )
        sizes = [
            (n + 2 * pad - (taps - 1) * gap - 1) // step + 1 for n, taps, step, gap, pad in axes
        ]
        return (self.x.shape[0], self.indices.shape[0], *sizes)


def by_tap(indices: Tensor, bits: int, channels: int, taps: int) -> Tensor:
    """Indices with their columns in the order (tap, channel), from the order (channel, tap).

    A trellis runs down each column, so its columns may move as any others may.
    """
    if taps == 1:
        return indices
    slabs = (unpack(x, bits, channels * taps) for x in indices.split(slab_rows(channels * taps)))
    return torch.cat([pack(x.unflatten(1, (channels, taps)).mT.flatten(1), bits) for x in slabs])
