"""Samples of what a matrix multiplies: a linear layer's inputs, or a convolution's patches."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlcm.compression.modules.watching import Product
from jlcm.palette.ops import each_axis

_SAMPLES_PER_COLUMN = 24
_LEAST_SAMPLES = 8192
_MOST_ELEMENTS = 1 << 24


def samples_wanted(columns: int, groups: int) -> int:
    """Enough for a Hessian, within a bound on memory."""
    plenty = max(_LEAST_SAMPLES, _SAMPLES_PER_COLUMN * columns)
    return min(plenty, max(4 * columns, _MOST_ELEMENTS // (columns * groups)))


def spread_places(total: int, count: int, seed: int, device: torch.device) -> Tensor:
    """Up to `count` distinct places below `total`, in order."""
    if total <= count:
        return torch.arange(total, device=device)
    # One from each of `count` equal runs, which is quicker than a permutation of millions.
    edges = torch.arange(count + 1) * total // count
    offsets = torch.rand(count, generator=torch.Generator().manual_seed(seed)) * edges.diff()
    return (edges[:-1] + offsets.long()).to(device)


def sample_inputs(product: Product, count: int, seed: int) -> Tensor:
    """[groups, up to `count`, columns]. Equal shapes and seeds give the same places."""
    x, axes = product.input.detach(), product.weight.ndim - 2
    if axes == 0:
        x = x.reshape(-1, x.shape[-1])
        return x[spread_places(len(x), count, seed, x.device)][None]
    windows = _windows(product, x if x.ndim == axes + 2 else x[None])
    places = windows.shape[: 1 + axes]
    chosen = spread_places(math.prod(places), count, seed, x.device)
    patches = windows[torch.unravel_index(chosen, places)]  # [samples, channels, *kernel]
    if product.kind == "transposed":
        patches = patches.flip(list(range(2, patches.ndim)))
    return patches.reshape(len(chosen), product.groups, -1).transpose(0, 1)


def _windows(product: Product, x: Tensor) -> Tensor:
    """A view [batch, *output positions, channels, *kernel]."""
    kernel = product.weight.shape[2:]
    each = partial(each_axis, axes=len(kernel))
    stride, dilation = each(product.stride), each(product.dilation)
    reach = [d * (k - 1) for d, k in zip(dilation, kernel, strict=True)]
    if product.padding == "same":
        sides = [(r // 2, r - r // 2) for r in reach]
    else:
        sides = [(p, p) for p in each(0 if product.padding == "valid" else product.padding)]
    if product.kind == "transposed":
        # It equals a plain convolution, with a flipped kernel, of inputs spread out among zeros.
        lengths = [(n - 1) * s + 1 for n, s in zip(x.shape[2:], stride, strict=True)]
        spread = x.new_zeros(*x.shape[:2], *lengths)
        spread[(slice(None),) * 2 + tuple(slice(None, None, s) for s in stride)] = x
        extras = zip(reach, sides, each(product.output_padding), strict=True)
        x, stride, sides = spread, each(1), [(r - p, r - p + e) for r, (p, _), e in extras]
    if any(amounts := [amount for side in reversed(sides) for amount in side]):
        x = pad(x, amounts)
    for axis, (r, s, d) in enumerate(zip(reach, stride, dilation, strict=True), start=2):
        x = x.unfold(axis, r + 1, s)[..., ::d]
    return x.movedim(1, 1 + len(kernel))
