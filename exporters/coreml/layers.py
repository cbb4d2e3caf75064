"""Reading palettes in MIL. Scales and mixing act on activations, never on the palette.

Joined to a palette, a scale copies it and can crash the Neural Engine (coremltools #2688).
"""

from collections.abc import Sequence

import numpy as np
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Operation, Var, types
from coremltools.converters.mil.mil.input_type import InputSpec, TensorInputType
from coremltools.converters.mil.mil.ops.defs._op_reqs import register_op

from jlcm.palette.layout import MIX_WIDTH
from jlcm.palette.mixing import hadamard
from jlcm.palette.table import Table

from .formats import Format
from .pieces import Piece, cut


@register_op
class constexpr_jlcm_piece(Operation):
    """Stands for a piece until the package is written, so that no pass expands or hashes it."""

    input_spec = InputSpec(
        number=TensorInputType(const=True, type_domain=types.int32),
        shape=TensorInputType(const=True, type_domain=types.int32),
        like=TensorInputType(const=True, type_domain="T"),
    )
    type_domains = {"T": (types.fp16, types.fp32)}  # noqa: RUF012

    def type_inference(self) -> type:
        return types.tensor(self.like.dtype, tuple(self.shape.val.tolist()))


class Palettes:
    """Builds the layers of one package, and keeps the pieces that they read."""

    def __init__(self, form: Format, dtype: type[np.floating] = np.float16) -> None:
        self.form, self.dtype = form, dtype
        self.pieces: list[Piece] = []

    def weight(self, piece: Piece) -> Var:
        self.pieces.append(piece)
        number = len(self.pieces) - 1
        return mb.constexpr_jlcm_piece(number=number, shape=piece.shape, like=self.dtype(0))

    def expand(self, table: Table) -> Var:
        """P."""
        return join([self.weight(piece) for piece in cut(table, self.form)], 0)

    def product(self, table: Table, x: Var, start: int = 0, stop: int | None = None) -> Var:
        """x · P[start:stop]ᵀ, for x of rank 1 to 3."""
        pieces = cut(table, self.form, start, stop)
        return join([mb.linear(x=x, weight=self.weight(piece)) for piece in pieces], -1)

    def rows(self, tables: Table | Sequence[Table], ids: Var) -> Var:
        """P[ids], for ids of rank 1 and one table or a stack, without joining the pieces."""
        stack = [tables] if isinstance(tables, Table) else tables
        pieces = [piece for table in stack for piece in cut(table, self.form)]
        if len(pieces) == 1:
            return mb.gather(x=self.weight(pieces[0]), indices=ids, axis=0)
        # Every piece offers a row for each id, and the piece that holds the id is chosen.
        starts = np.cumsum([0, *(piece.rows for piece in pieces[:-1])], dtype=np.int32)
        passed = mb.greater_equal(x=mb.expand_dims(x=ids, axes=[1]), y=starts[None, 1:])
        holder = mb.reduce_sum(x=mb.cast(x=passed, dtype="int32"), axes=[1])
        within = mb.sub(x=ids, y=mb.gather(x=starts, indices=holder))
        sizes = sorted({piece.rows for piece in pieces})
        clipped = {rows: mb.minimum(x=within, y=rows - 1) for rows in sizes}
        offers = [mb.gather(x=self.weight(p), indices=clipped[p.rows], axis=0) for p in pieces]
        count = ids.shape[0]
        chosen = mb.add(x=mb.mul(x=holder, y=count), y=np.arange(count, dtype=np.int32))
        return mb.gather(x=join(offers, 0), indices=chosen, axis=0)

    def mix(self, x: Var, axis: int = -1) -> Var:
        """`jlcm.palette.mixing.mix` along `axis`."""
        if axis % x.rank != x.rank - 1:
            swap = list(range(x.rank))
            swap[axis], swap[-1] = swap[-1], swap[axis]
            return mb.transpose(x=self.mix(mb.transpose(x=x, perm=swap)), perm=swap)
        columns = x.shape[-1]
        whole = columns // MIX_WIDTH * MIX_WIDTH
        if whole == 0:
            return x
        blocks = mb.reshape(x=span(x, -1, 0, whole), shape=[-1, MIX_WIDTH])
        mixed = mb.linear(x=blocks, weight=hadamard().astype(self.dtype))
        mixed = mb.reshape(x=mixed, shape=[*x.shape[:-1], whole])
        return mixed if whole == columns else join([mixed, span(x, -1, whole, columns)], -1)


def join(parts: Sequence[Var], axis: int) -> Var:
    return parts[0] if len(parts) == 1 else mb.concat(values=list(parts), axis=axis)


def span(x: Var, axis: int, start: int, stop: int) -> Var:
    """Entries `start` to `stop` of one axis."""
    if (start, stop) == (0, x.shape[axis]):
        return x
    begin, end = [0] * x.rank, list(x.shape)
    begin[axis], end[axis] = start, stop
    return mb.slice_by_index(x=x, begin=begin, end=end)
