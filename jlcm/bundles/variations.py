"""Inputs unlike the example, but of its kind: other values, other padding, other segment ids.

What an input means is guessed from its values, and the module has the last word on each guess.
"""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from jlcm.bundles.flat import Flat

_HIDING = -1e4  # An additive mask hides a position with this, or less.
_NOISE = 0.5  # As a share of the example's own spread.


def unlike(
    flat: Flat, inputs: Sequence[Tensor], random: Generator
) -> tuple[list[Tensor], list[Tensor]] | None:
    """Changes of as many of `inputs` as the module accepts, and its outputs for them."""
    changed = [_varied(x, random) for x in inputs]
    if outputs := flat.attempt(changed):
        return changed, outputs
    kept, outputs = list(inputs), flat.attempt(inputs)
    for i, x in enumerate(changed if len(changed) > 1 else ()):
        if found := flat.attempt([*kept[:i], x, *kept[i + 1 :]]):
            kept[i], outputs = x, found
    return (kept, outputs) if outputs else None


def _varied(x: Tensor, random: Generator) -> Tensor:
    if x.numel() == 0:
        return x
    if x.is_complex():
        return torch.view_as_complex(_varied(torch.view_as_real(x), random))
    if (marks := _marks(x)) is not None:
        return _remasked(x, marks, random)
    if x.is_floating_point():
        return _noisy(x, random)
    # Offsets and positions must stay in order. Ids are shuffled, which keeps them valid.
    if x.ndim == 0 or (x.diff() >= 0).all():
        return x
    return x[..., torch.randperm(x.shape[-1], generator=random)]


def _marks(x: Tensor) -> float | None:
    """The value beside zero in a mask or in segment ids, or None if `x` is neither."""
    if x.ndim == 0 or (x.is_floating_point() and not x.any()):
        return None
    values = x[x != 0].unique().tolist() or [1]
    return values[0] if len(values) == 1 and (values[0] == 1 or values[0] <= _HIDING) else None


def _remasked(x: Tensor, mark: float, random: Generator) -> Tensor:
    """Each row begins as it did, and switches to the other value at a new place."""
    marked, length = x != 0, x.shape[-1]
    square = x.ndim > 1 and x.shape[-2] == length
    if length < 2 or (square and not (marked == marked[..., :1, :]).all() and length > 3):
        return x  # A causal mask, which a module may take on trust.
    switch = torch.randint((length + 2) // 3, length, (*x.shape[:-1], 1), generator=random)
    marked = marked[..., :1] ^ (torch.arange(length) >= switch)
    return torch.zeros_like(x).masked_fill(marked, mark)


def _noisy(x: Tensor, random: Generator) -> Tensor:
    """Within the example's range, which may be all that the module is defined on."""
    plain = x > _HIDING
    values = x[plain & x.isfinite()].double()
    if len(values) == 0:
        return x
    noise = torch.randn(x.shape, generator=random).to(x.dtype) * _NOISE
    low, high = float(values.min()), float(values.max())
    if low == high:
        return torch.where(plain, x + noise.abs(), x)
    moved = (x + noise * float(values.std(correction=0))).clamp(low, high)
    return torch.where(plain & x.isfinite(), moved, x)
