"""Packing indices of 1 to 8 bits.

Each row is a little-endian bit stream. The 3-bit indices 5, 1, 7 become two bytes:

    byte 0 = 11 001 101     the low two bits of 7, then 1, then 5
    byte 1 = 0000000 1      the top bit of 7

Eight indices always fill `bits` whole bytes, so both directions work on 64-bit words.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlcm.palette.layout import packed_bytes

# Elements worked on at once, so that temporaries stay in the cache whatever the matrix's size.
SLAB_ELEMENTS = 1 << 18


def slab_rows(columns: int, multiple: int = 1, elements: int = SLAB_ELEMENTS) -> int:
    """How many rows make a slab: a whole number of `multiple`."""
    return max(1, elements // (columns * multiple)) * multiple


def pack(indices: Tensor, bits: int) -> Tensor:
    """Integers [rows, columns] below 2**bits, to uint8 [rows, packed_bytes]."""
    columns = indices.shape[1]
    shifts = torch.arange(8, device=indices.device) * bits
    packed = []
    for slab in indices.split(slab_rows(columns)):
        words = (pad(slab, (0, -columns % 8)).long().unflatten(1, (-1, 8)) << shifts).sum(-1)
        stream = words.unsqueeze(-1).view(torch.uint8)[..., :bits].flatten(1)
        packed.append(stream[:, : packed_bytes(columns, bits)])
    return torch.cat(packed)


def unpack(packed: Tensor, bits: int, columns: int, kept: int | None = None) -> Tensor:
    """The inverse of `pack`, as int64 [rows, columns], or the lowest `kept` bits of each index."""
    chunks = pad(packed, (0, -packed.shape[1] % bits)).unflatten(1, (-1, bits))
    words = pad(chunks, (0, 8 - bits)).view(torch.int64)  # [rows, columns / 8, 1]
    shifts = torch.arange(8, device=packed.device) * bits
    return (words >> shifts).bitwise_and_((1 << (kept or bits)) - 1).flatten(1)[:, :columns]
