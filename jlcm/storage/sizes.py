"""Bytes on disk, headers included: what α is measured against. Needs no torch."""

import json
import math

from jlcm.palette.layout import Layout

# A safetensors file opens with a length, then a JSON object padded to eight bytes.
FILE_OVERHEAD = 8 + len("{}") + 7
_ITEM_BYTES = {"uint8": 1, "int8": 1, "float16": 2, "float32": 4, "int32": 4}


def budget_bytes(parameters: int, alpha: float) -> int:
    """α is the model's fp16 size over its compressed size."""
    return int(2 * parameters / alpha)


def header_bytes(name: str, shape: tuple[int, ...], file_bytes: int) -> int:
    """The most that a tensor's entry takes in the header of a file of at most `file_bytes`."""
    entry = {"dtype": "BF16", "shape": shape, "data_offsets": [file_bytes] * 2}
    return len(json.dumps({name: entry}, separators=(",", ":"))) - 1


def stored_bytes(name: str, dtype: str, shape: tuple[int, ...], file_bytes: int) -> int:
    return _ITEM_BYTES[dtype] * math.prod(shape) + header_bytes(name, shape, file_bytes)


def palette_bytes(name: str, layout: Layout, file_bytes: int, shares_scale: bool = False) -> int:
    """A palette's cost. One that shares an earlier palette's column scale does not pay for it."""
    return sum(
        stored_bytes(f"{name}.{part}", dtype, shape, file_bytes)
        for part, (dtype, shape) in layout.tensors().items()
        if not (shares_scale and part == "column_scale")
    )
