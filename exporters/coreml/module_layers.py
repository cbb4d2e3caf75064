"""Lowering a module's palette layers to MIL."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from coremltools.converters.mil.frontend.torch.torch_op_registry import register_torch_op
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Var
from torch.export import ExportedProgram
from torch.fx import Node

from jlcm.palette.table import Table

from ..module_graph import Constants, Geometry, Layer, layer_of
from ..rewrites import without_assertions
from .layers import Palettes, join, span
from .pieces import Piece, cut

_LOWER = "jlcm_lower"  # In a node's `meta`: a function from its inputs' variables to its own.

# Takes the place of every product and convolution that reads a palette.
torch.library.define("jlcm::coreml_layer", "(Tensor x, Tensor? bias) -> Tensor")


@register_torch_op(torch_alias=["jlcm::coreml_layer", "jlcm::rows", "jlcm::expand"])
def jlcm_palette(context: Any, node: Any) -> None:
    inputs = [None if name is None else context[name] for name in node.inputs[:2]]
    context.add(node.meta[_LOWER](*inputs), torch_name=node.name)


def attach_lowerings(program: ExportedProgram, palettes: Palettes) -> None:
    """Rewrite `program` so that coremltools builds its palette layers through `palettes`."""
    constants = Constants(without_assertions(program))
    found = {node: layer_of(node, constants) for node in program.graph.nodes}
    for node, match in found.items():
        if match is not None:
            layer, *inputs = match
            node.target, node.args, node.kwargs = (
                torch.ops.jlcm.coreml_layer.default,
                (*inputs,),
                {},
            )
            node.meta[_LOWER] = _layer(palettes, layer)
        elif node.target in (torch.ops.jlcm.rows.default, torch.ops.jlcm.expand.default):
            node.meta[_LOWER] = _lookup(palettes, constants.table(node), node)
    program.graph.eliminate_dead_code()


def _as(x: Var, dtype: Any) -> Var:
    return mb.cast(x=x, dtype="fp16" if dtype is np.float16 else "fp32")


def _lookup(palettes: Palettes, table: Table, node: Node) -> Callable[..., Var]:
    def lower(ids: Var, _: Var) -> Var:
        if node.target is torch.ops.jlcm.expand.default:
            return _as(palettes.expand(table), np.float32)
        found = palettes.rows(table, mb.reshape(x=mb.cast(x=ids, dtype="int32"), shape=[-1]))
        return _as(mb.reshape(x=found, shape=list(node.meta["val"].shape)), np.float32)

    return lower


def _layer(palettes: Palettes, layer: Layer) -> Callable[..., Var]:
    trailing = 0 if layer.geometry is None else len(layer.geometry.kernel)
    per_channel = (-1, *[1] * trailing)

    def scaled(x: Var, scale: torch.Tensor | None) -> Var:
        if scale is None:
            return x
        return mb.mul(x=x, y=scale.float().numpy().reshape(per_channel))

    def lower(source: Var, bias: Var | None) -> Var:
        # Only the product is built in the palette's type. coremltools' passes expect fp32, and
        # narrow the rest themselves.
        x = _as(scaled(_as(source, np.float32), layer.column_scale), palettes.dtype)
        leading = x.shape[: -1 - trailing]
        # MIL wants exactly one batch axis for a convolution, and at most two for a product.
        flatten = len(leading) != 1 if trailing else len(leading) > 2
        if flatten:
            x = mb.reshape(x=x, shape=[-1, *x.shape[len(leading) :]])
        if layer.mix:
            x = palettes.mix(x, -1 - trailing)
        if layer.geometry is None:
            y = palettes.product(layer.table, x, layer.start, layer.stop)
        else:
            y = _convolve(palettes, layer.table, layer.geometry, x)
        if flatten:
            y = mb.reshape(x=y, shape=[*leading, *y.shape[1:]])
        y = scaled(_as(y, np.float32), layer.row_scale)
        if layer.row_order is not None:
            y = mb.gather(x=y, indices=layer.row_order.numpy(), axis=len(leading))
        if bias is not None:
            y = mb.add(x=y, y=_as(mb.reshape(x=bias, shape=per_channel), np.float32))
        return y

    return lower


def _convolution_pieces(
    palettes: Palettes, table: Table, geometry: Geometry
) -> Iterator[tuple[Piece, range]]:
    """Pieces that lie within one group of the convolution or cover whole ones, and those groups."""
    size = table.rows // geometry.groups
    # Transposed, rows fall on two axes, and one grid of codebooks must fit both.
    gridded = size % table.group_rows == 0 or table.group_rows % size == 0
    for whole in cut(table, palettes.form):
        groups = range(whole.start // size, -(-whole.stop // size))
        if whole.start % size == whole.stop % size == 0 and (gridded or not geometry.transposed):
            yield whole, groups
            continue
        for group in groups:
            start, stop = max(whole.start, group * size), min(whole.stop, (group + 1) * size)
            for piece in cut(table, palettes.form, start, stop):
                yield piece, range(group, group + 1)


def _convolve(palettes: Palettes, table: Table, geometry: Geometry, x: Var) -> Var:
    channels, parts = x.shape[1] // geometry.groups, []
    for piece, groups in _convolution_pieces(palettes, table, geometry):
        spanned = len(groups) if geometry.transposed else 0
        weight = palettes.weight(replace(piece, kernel=geometry.kernel, transposed_groups=spanned))
        settings = {
            "x": span(x, 1, groups.start * channels, groups.stop * channels),
            "weight": weight,
            "strides": geometry.stride,
            "dilations": geometry.dilation,
            "groups": len(groups),
        }
        if geometry.transposed:
            parts.append(mb.conv_transpose(**settings))
        else:
            parts.append(mb.conv(**settings, pad_type="custom", pad=geometry.padding))
    y = join(parts, 1)
    if geometry.transposed:  # Its padding crops the result, and its output padding extends it.
        extra = geometry.output_padding
        if any(extra):
            pad = [side for size in extra for side in (0, size)]
            y = mb.pad(x=y, pad=pad, constant_val=palettes.dtype(0))
        for axis, crop in enumerate(geometry.padding[::2], start=2):
            y = span(y, axis, crop, y.shape[axis] - crop)
    return y
