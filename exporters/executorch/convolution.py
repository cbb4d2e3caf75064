"""Convolutions as matrix products: ExecuTorch's own CPU convolution is a plain loop."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from jlcm.palette.ops import each_axis

from .method import Method

aten = torch.ops.aten
_MOST_TAPS = 49  # Each costs a few instructions.


def convolution(
    m: Method,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Tensor:
    """`aten.convolution`. It sums a product for each tap, so the input is never unfolded."""
    kernel = weight.shape[2:]
    if transposed or groups > 1 or kernel.numel() > _MOST_TAPS:
        settings = (stride, padding, dilation, transposed, output_padding, groups)
        return m.op(aten.convolution.default, x, weight, bias, *settings)
    stride, padding, dilation = (each_axis(x, len(kernel)) for x in (stride, padding, dilation))
    if any(padding):
        x = m.op(aten.constant_pad_nd.default, x, [p for p in reversed(padding) for _ in range(2)])
    x, taps = _swap_leading(m, x), m.view(weight, *weight.shape[:2], -1)
    y = None if bias is None else m.view(bias, -1, 1)
    for number, tap in enumerate(itertools.product(*map(range, kernel))):
        window = x
        for axis, offset in enumerate(tap):
            start = offset * dilation[axis]
            end = x.shape[2 + axis] - (kernel[axis] - 1 - offset) * dilation[axis]
            if kernel[axis] > 1 or stride[axis] > 1:
                window = m.op(aten.slice_copy.Tensor, window, 2 + axis, start, end, stride[axis])
        factors = (m.op(aten.select_copy.int, taps, 2, number), m.view(window, len(x), -1))
        product = m.op(aten.mm.default, *factors)
        y = product if y is None else m.op(aten.add.Tensor, product, y)
    assert y is not None
    return _swap_leading(m, m.view(y, len(weight), *window.shape[1:]))


def _swap_leading(m: Method, x: Tensor) -> Tensor:
    """Exchange the batch and channel axes."""
    if 1 in x.shape[:2]:
        return m.view(x, x.shape[1], x.shape[0], *x.shape[2:])
    return m.op(aten.permute_copy.default, x, [1, 0, *range(2, x.ndim)])
