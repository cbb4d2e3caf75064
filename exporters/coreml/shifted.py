"""Activations that are carried in fp16, divided by a power of two."""

from typing import NamedTuple

import numpy as np
import torch
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Var
from torch import Tensor

from .ranges import out_of_range

NORMAL_EXPONENT = 14  # fp16 holds powers of two from 2**-14 to 2**14 in full.


class Value(NamedTuple):
    """An activation, worth var · 2**shift."""

    var: Var
    shift: int = 0

    def at(self, shift: int) -> Var:
        """The same activation under another shift."""
        return doubled(self.var, self.shift - shift)


def doubled(x: Var, times: int) -> Var:
    while times:
        step = max(-NORMAL_EXPONENT, min(times, NORMAL_EXPONENT))
        x, times = mb.mul(x=x, y=np.float16(2.0**step)), times - step
    return x


def scaled(x: Value, factors: np.ndarray | float, shift: int) -> Var:
    """x ⊙ factors under `shift`, in one multiplication where that loses nothing."""
    factors, times = np.asarray(factors, np.float16), x.shift - shift
    exact = factors.astype(np.float64) * 2.0**times
    with np.errstate(over="ignore"):
        folded = exact.astype(np.float16)
    if np.array_equal(folded, exact):
        return mb.mul(x=x.var, y=folded)
    if times < 0:
        return mb.mul(x=x.at(shift), y=factors)
    return doubled(mb.mul(x=x.var, y=factors), times)


def half(name: str, tensor: Tensor, shift: int = 0) -> np.ndarray:
    rounded = (tensor.float() / 2**shift if shift else tensor).detach().half()
    if not torch.isfinite(rounded).all():
        raise out_of_range(name, f"has a weight of {float(tensor.abs().max()):.1e}")
    return rounded.numpy()


def capped(limit: float, x: Value) -> Var:
    """limit · tanh(x / limit), with no shift."""
    return mb.mul(x=mb.tanh(x=scaled(x, 1 / limit, 0)), y=np.float16(limit))
