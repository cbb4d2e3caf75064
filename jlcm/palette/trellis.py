"""The trellis code, by which an index of k bits chooses among 2**(k + 1) codewords.

With S[r] the index in row r of a column, and zero above the first row,

    position = (S[r] ^ S[r − 1] ^ S[r − 3]) + 2**k · (S[r − 2] & 1)

A position's lowest and highest bits name one of four subsets of the codebook, and each state of
the rows above allows two of them. That is trellis-coded quantisation (Marcellin and Fischer, 1990)
on Ungerboeck's 8-state code. The exclusive-ors can be taken on whole packed rows.
"""

from collections.abc import Callable
from functools import reduce
from operator import xor

import torch
from torch import Tensor

from jlcm.palette.packing import unpack

# How far above are the rows that give a position's low bits, and the row that gives its top bit.
LOW_TAPS, TOP_TAP = (0, 1, 3), 2
MEMORY = max(*LOW_TAPS, TOP_TAP)
SUBSETS = 4


def decode(above: Callable[[int], Tensor], bits: int, columns: int) -> Tensor:
    """The positions of some rows, where `above(n)` gives the packed rows n above them."""
    low = unpack(reduce(xor, map(above, LOW_TAPS)), bits, columns)
    return low.add_(unpack(above(TOP_TAP), bits, columns, kept=1), alpha=1 << bits)


def encode(low: Tensor) -> Tensor:
    """The packed indices of a whole matrix, from its positions' low bits, packed alike.

    Over GF(2), 1/p(D) = p(D)·p(D²)·p(D⁴)···, so a few passes replace a loop over the rows.
    """
    stride = 1
    while stride < len(low):
        before, low = low, low.clone()
        for tap in LOW_TAPS[1:]:
            low[tap * stride :] ^= before[: -tap * stride]
        stride *= 2
    return low


def subsets(bits: int) -> Tensor:
    """The positions in each subset, [2**(bits − 1), SUBSETS].

    The error is least when the codewords rise in this order, as it is read row by row.
    """
    return torch.arange(2 << bits).view(2, -1).T.reshape(-1, SUBSETS)
