"""Operators that some targets lack or get wrong, in terms of those that all of them have.

A rewrite takes the operator's own arguments, and returns `NotImplemented` to keep the call whole.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.nn import functional

from jlcm.palette import ops

aten = torch.ops.aten
Rewrites = dict[Any, Callable[..., Any]]

_MEAN, _MAX = 1, 2  # As torch numbers the modes of an embedding bag.


def _embedding_bag(
    weight: Tensor,
    ids: Tensor,
    offsets: Tensor,
    scale_grad_by_freq: bool = False,
    mode: int = 0,
    sparse: bool = False,
    per_sample_weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding_idx: int | None = None,
) -> tuple[Tensor, ...]:
    rows = weight.index_select(0, ids)  # [ids, width]
    reached = torch.arange(ids.shape[0]) >= offsets[:, None]
    member = reached[:-1] & ~reached[1:]  # [bags, ids]
    if not include_last_offset:
        member = torch.cat([member, reached[-1:]])
    if padding_idx is not None and padding_idx >= 0:
        member = member & (ids != padding_idx)
    shares = member.to(rows.dtype)
    counts = shares.sum(1, keepdim=True)
    if mode == _MAX:
        bags = torch.where(member[..., None], rows, rows.min()).amax(1) * counts.clamp(max=1)
    else:
        bags = (shares if per_sample_weights is None else shares * per_sample_weights) @ rows
        bags = bags / counts.clamp(min=1) if mode == _MEAN else bags
    return bags, offsets, offsets, offsets  # Only the backward pass reads the other three.


def _fill_where(x: Tensor, indices: list[Any], value: Tensor, accumulate: bool = False) -> Any:
    """`x[mask] = value`, without listing the places, whose number depends on the data."""
    mask, *others = indices
    if others or accumulate or mask is None or mask.dtype != torch.bool or value.ndim:
        return NotImplemented
    return torch.where(mask[(..., *[None] * (x.ndim - mask.ndim))], value.to(x.dtype), x)


def _hann_window(length: int, periodic: bool = True, **_: Any) -> Tensor:
    return 0.5 - 0.5 * torch.cos(
        torch.arange(length) * (math.tau / max(length - (not periodic), 1))
    )


def _rrelu(x: Tensor, lower: float = 1 / 8, upper: float = 1 / 3, *_: Any) -> Tensor:
    """As in evaluation. A module that draws random numbers has been refused by now."""
    return functional.leaky_relu(x, (lower + upper) / 2)


def _median(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, ...]:
    lower = x.topk((x.shape[dim] + 1) // 2, dim, largest=False)
    return tuple(y.narrow(dim, -1, 1) if keepdim else y.select(dim, -1) for y in lower)


def _bilinear(x: Tensor, y: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    products = (x[..., :, None] * y[..., None, :]).flatten(-2)
    return functional.linear(products, weight.flatten(1), bias)


def _bucketize(
    x: Tensor, boundaries: Tensor, out_int32: bool = False, right: bool = False
) -> Tensor:
    passed = x[..., None] >= boundaries if right else x[..., None] > boundaries
    return passed.long().sum(-1).to(torch.int32 if out_int32 else torch.int64)


def _spans(old: int, new: int) -> list[tuple[int, int]]:
    """The start and length of each window of an adaptive pool."""
    return [(i * old // new, -(-(i + 1) * old // new) - i * old // new) for i in range(new)]


def _adaptive_avg_pool(x: Tensor, sizes: Sequence[int]) -> Tensor:
    for axis, new in enumerate(sizes, -len(sizes)):
        spans = _spans(x.shape[axis], new)
        x = torch.stack([x.narrow(axis, *span).mean(axis) for span in spans], axis)
    return x


def _adaptive_max_pool(x: Tensor, sizes: list[int]) -> tuple[Tensor, Tensor]:
    space = x.shape[-len(sizes) :]
    places = torch.arange(space.numel()).view(space).expand_as(x)
    for axis, new in reversed(list(enumerate(sizes, -len(sizes)))):
        spans = _spans(x.shape[axis], new)
        best = [x.narrow(axis, *span).max(axis, keepdim=True) for span in spans]
        at = torch.cat([y.indices + span[0] for y, span in zip(best, spans, strict=True)], axis)
        x, places = torch.cat([y.values for y in best], axis), places.gather(axis, at)
    return x, places


def plain_pad(x: Tensor, pad: list[int], mode: str = "constant", value: Any = None) -> Any:
    """Padding that neither wraps around nor crops."""
    if mode != "circular" and min(pad) >= 0:
        return NotImplemented
    for axis, before, after in zip(count(-1, -1), pad[::2], pad[1::2]):
        first, last = max(-before, 0), max(-after, 0)
        x = x.narrow(axis, first, x.shape[axis] - first - last)
        if mode == "circular":
            ends = [x.narrow(axis, -before, before)] if before > 0 else []
            x = torch.cat([*ends, x, *([x.narrow(axis, 0, after)] if after > 0 else [])], axis)
    return x if mode == "circular" else aten.pad(x, [max(n, 0) for n in pad], mode, value)


def window_pool(axes: int, average: bool) -> Callable[..., Any]:
    """Pooling as a maximum or mean of shifted slices, an axis at a time."""

    def pool(x: Tensor, kernel: Any, stride: Any = (), padding: Any = 0, *more: Any) -> Any:
        if average:
            ceil_mode, counts_padding, divisor = more + (False, True, None)[len(more) :]
            dilation = 1
        else:
            dilation, ceil_mode = more + (1, False)[len(more) :]
            counts_padding, divisor = True, None
        settings = (
            np.broadcast_to(v, axes).tolist() for v in (kernel, stride or kernel, padding, dilation)
        )
        if ceil_mode or divisor or (np.any(padding) and not counts_padding):
            return NotImplemented
        for axis, size, step, pad, gap in zip(range(-axes, 0), *settings, strict=True):
            if pad:
                x = functional.pad(
                    x, [0, 0] * (-1 - axis) + [pad, pad], value=0.0 if average else -math.inf
                )
            reach = x.shape[axis] - (size - 1) * gap
            taps = [aten.slice(x, axis, i * gap, i * gap + reach, step) for i in range(size)]
            x = reduce(torch.add, taps) / size if average else reduce(torch.maximum, taps)
        return x

    return pool


ADAPTIVE_MAX_POOLS: Rewrites = {
    aten.adaptive_max_pool2d.default: _adaptive_max_pool,
    aten.adaptive_max_pool3d.default: _adaptive_max_pool,
}
COMMON: Rewrites = {
    ops.convolve: ops.convolve_expanded,
    aten.embedding_bag.default: _embedding_bag,
    aten.embedding_bag.padding_idx: _embedding_bag,
    aten.index_put.default: _fill_where,
    aten.hann_window.default: _hann_window,
    aten.hann_window.periodic: _hann_window,
    aten.rrelu.default: _rrelu,
    aten.median.dim: _median,
    aten.bilinear.default: _bilinear,
    aten.bucketize.Tensor: _bucketize,
    aten.adaptive_avg_pool3d.default: _adaptive_avg_pool,
}


def without_assertions(program: ExportedProgram) -> ExportedProgram:
    """Each `.to()` leaves one, which would keep alive an expansion that nothing else reads."""
    for node in list(program.graph.nodes):
        if getattr(node.target, "_opname", "").startswith(("_assert", "sym_constrain")):
            program.graph.erase_node(node)
    program.graph.eliminate_dead_code()
    program.graph_module.recompile()
    return program
