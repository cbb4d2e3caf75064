"""Looking up rows of a table that stays packed whatever Core ML does with palettes.

Core ML may expand a whole palette to gather from it. Here it gathers the bytes of a few rows, and
the program itself unpacks those.
"""

import numpy as np
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Var

from jlcm.palette.table import Table

from .pieces import Piece


def packed_rows(table: Table, ids: Var) -> Var:
    """P[ids], for ids of rank 1 and a table whose columns are a multiple of 8."""
    bits, whole = table.position_bits, Piece(table, 0, table.rows)
    stored = mb.gather(x=whole.stream(bits).reshape(table.rows, -1), indices=ids, axis=0)
    row = mb.cast(x=stored, dtype="int32")
    first, offset = np.divmod(np.arange(table.columns, dtype=np.int32) * bits, 8)
    window = mb.gather(x=row, indices=first, axis=1)
    if 8 % bits:  # An index may end in the next byte.
        second = mb.gather(x=row, indices=np.minimum(first + 1, row.shape[1] - 1), axis=1)
        window = mb.add(x=window, y=mb.mul(x=second, y=256))
    indices = mb.mod(x=mb.floor_div(x=window, y=1 << offset), y=1 << bits)
    group = mb.floor_div(x=mb.expand_dims(x=ids, axes=[1]), y=table.group_rows)
    places = mb.add(x=mb.mul(x=group, y=1 << bits), y=indices)
    return mb.gather(x=whole.lut(bits).astype(np.float16).reshape(-1), indices=places, axis=0)
