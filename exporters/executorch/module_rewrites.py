"""Operators that the ExecuTorch runtime lacks, in terms of those that it has."""

import math
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..rewrites import ADAPTIVE_MAX_POOLS, Rewrites, aten, plain_pad, window_pool


def _sort(x: Tensor, dim: int = -1, descending: bool = False) -> tuple[Tensor, Tensor]:
    return x.topk(x.shape[dim], dim, largest=descending)


def _cumprod(x: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    return torch.stack(list(accumulate(x.to(dtype or x.dtype).unbind(dim), torch.mul)), dim)


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any) -> Any:
    """In three dimensions, as a sum of flat ones: the runtime's own kernel stops at two."""
    if weight.ndim != 5:
        return NotImplemented
    *sizes, transposed, extra, groups = settings
    depth, *others = zip(*(list(v) * (3 // len(v)) for v in (*sizes, extra)), strict=True)
    (step, before, gap, more), taps = depth, list(weight.unbind(2))
    after, reach = before, (len(taps) - 1) * gap
    if transposed:  # Along the depth, that is a plain one over spaced-out slices.
        spaced = functional.pad(x[:, :, :, None], [0, 0, 0, 0, 0, step - 1]).flatten(2, 3)
        before, after = reach - before, reach - before + more - (step - 1)
        x, taps, step = spaced, taps[::-1], 1
    x = functional.pad(x, [0, 0, 0, 0, before, after]).transpose(1, 2)
    *flat, extra = map(list, zip(*others, strict=True))
    y = None
    for i, tap in enumerate(taps):
        met = x[:, i * gap : x.shape[1] - reach + i * gap : step].flatten(0, 1)
        part = aten.convolution(
            met, tap, bias if y is None else None, *flat, transposed, extra, groups
        )
        y = part if y is None else y + part
    assert y is not None
    return y.unflatten(0, (len(x), -1)).transpose(1, 2)


REWRITES: Rewrites = {
    aten.convolution.default: _convolution,
    aten.constant_pad_nd.default: lambda x, pad, value=0: plain_pad(x, pad, value=value),
    aten.exp2.default: lambda x: (x * math.log(2)).exp(),
    **ADAPTIVE_MAX_POOLS,
    aten.sort.default: _sort,
    aten.cumprod.default: _cumprod,
    aten.avg_pool3d.default: window_pool(3, average=True),
    aten.max_pool3d.default: window_pool(3, average=False),
}
