"""The decoder's operations in MIL, in fp16 throughout."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Var
from torch import Tensor

from jlcm.decoder.config import DecoderConfig
from jlcm.palette.palette import Palette, Weight

from .attention import Attention
from .layers import Palettes
from .ranges import Ranges, out_of_range

_NORMAL_EXPONENT = 14  # fp16 holds powers of two from 2**-14 to 2**14 in full.
_SIGMOID_FLAT = 32.0


class Value(NamedTuple):
    """An activation, worth var · 2**shift."""

    var: Var
    shift: int = 0

    def at(self, shift: int) -> Var:
        """The same activation under another shift."""
        return _doubled(self.var, self.shift - shift)


def _doubled(x: Var, times: int) -> Var:
    while times:
        step = max(-_NORMAL_EXPONENT, min(times, _NORMAL_EXPONENT))
        x, times = mb.mul(x=x, y=np.float16(2.0**step)), times - step
    return x


def _scaled(x: Value, factors: np.ndarray, shift: int) -> Var:
    """x ⊙ factors under `shift`, in one multiplication where that loses nothing."""
    times = x.shift - shift
    exact = factors.astype(np.float64) * 2.0**times
    with np.errstate(over="ignore"):
        folded = exact.astype(np.float16)
    if np.array_equal(folded, exact):
        return mb.mul(x=x.var, y=folded)
    if times < 0:
        return mb.mul(x=x.at(shift), y=factors)
    return _doubled(mb.mul(x=x.var, y=factors), times)


def _half(name: str, tensor: Tensor, shift: int = 0) -> np.ndarray:
    half = (tensor.float() / 2**shift if shift else tensor).detach().half()
    if not torch.isfinite(half).all():
        raise out_of_range(name, f"has a weight of {float(tensor.abs().max()):.1e}")
    return half.numpy()


class DecoderOps:
    """Values are [1, tokens, width]."""

    attention: Attention  # Set by a function that holds blocks.

    def __init__(
        self,
        config: DecoderConfig,
        weights: Mapping[str, Weight],
        ranges: Ranges,
        palettes: Palettes,
    ) -> None:
        self.config, self.weights, self.palettes = config, weights, palettes
        self.shifts, self.key_centres = ranges.shifts, ranges.key_centres
        self.last = ""  # The layer that was projected last, which names what follows it.

    def _dense(self, name: str, shift: int = 0) -> np.ndarray:
        weight = self.weights[name]
        assert isinstance(weight, Tensor)
        return _half(name, weight, shift)

    def embed(self, name: str, tokens: Value) -> Value:
        weight, shift = self.weights[f"{name}.weight"], self.shifts[f"{name} lookup"]
        ids = mb.reshape(x=tokens.var, shape=[-1])
        if isinstance(weight, Palette):
            scales = mb.gather(x=_half(name, weight.scale_of_rows())[:, None], indices=ids, axis=0)
            x = mb.mul(x=self.palettes.rows(weight.table, ids), y=Value(scales).at(shift))
            if weight.layout.mix:
                x = self.palettes.mix(x)
            if weight.column_scale is not None:
                x = mb.mul(x=x, y=weight.column_scale.numpy())
        else:
            x = Value(mb.gather(x=self._dense(f"{name}.weight"), indices=ids, axis=0)).at(shift)
        return Value(mb.expand_dims(x=x, axes=[0]), shift)

    def norm(self, name: str, x: Value) -> Value:
        weight, runs = self._dense(f"{name}.weight"), x.var
        if len(weight) != x.var.shape[-1]:
            runs = mb.reshape(x=runs, shape=[1, -1, len(weight)])
        # Squares overflow from 256 up, so each run, and √ε with it, is divided by its peak.
        root = np.float16(max(self.config.norm_eps**0.5 / 2**x.shift, 2.0**-24))
        peak = mb.reduce_max(x=mb.abs(x=runs), axes=[-1], keep_dims=True)
        peak = mb.maximum(x=peak, y=max(root, np.float16(2.0**-_NORMAL_EXPONENT)))
        unit, floor = mb.real_div(x=runs, y=peak), mb.real_div(x=root, y=peak)
        mean = mb.reduce_mean(x=mb.mul(x=unit, y=unit), axes=[-1], keep_dims=True)
        mean = mb.add(x=mean, y=mb.mul(x=floor, y=floor))
        normal = mb.mul(x=unit, y=mb.rsqrt(x=mean, epsilon=np.float16(2.0**-24)))
        y = _scaled(Value(normal), weight, self.shifts[name])
        if runs is not x.var:
            y = mb.reshape(x=y, shape=x.var.shape)
        return Value(y, self.shifts[name])

    def project(self, names: Sequence[str], x: Value) -> list[Value]:
        inner, prepared, outputs = self.shifts[f"{names[0]} input"], None, []
        for name in names:
            weight, shift = self.weights[f"{name}.weight"], self.shifts[name]
            if isinstance(weight, Palette):
                if prepared is None:
                    prepared = self._prepare(weight, x, inner)
                product = Value(self.palettes.product(weight.table, prepared), inner)
                y = _scaled(product, _half(name, weight.scale_of_rows()), shift)
            else:
                y = mb.linear(x=x.at(inner), weight=self._dense(f"{name}.weight"))
                y = Value(y, inner).at(shift)
            if f"{name}.bias" in self.weights:
                y = mb.add(x=y, y=self._dense(f"{name}.bias", shift))
            outputs.append(Value(y, shift))
        self.last = names[-1]
        return outputs

    def _prepare(self, palette: Palette, x: Value, shift: int) -> Var:
        scale = palette.column_scale
        scaled = x.at(shift) if scale is None else _scaled(x, scale.numpy(), shift)
        return self.palettes.mix(scaled) if palette.layout.mix else scaled

    def attend(self, layer: int, q: Value, k: Value, v: Value) -> Value:
        # The queries make up for the keys' shift, so that the scores have none.
        queries = _scaled(q, np.array(self.config.head_dim**-0.5, np.float16), -k.shift)
        if (centre := self.key_centres.get(layer)) is not None:
            centre = (centre / 2**k.shift).astype(np.float16)
        return Value(self.attention(layer, queries, k.var, v.var, centre), v.shift)

    def gate(self, gate: Value, up: Value) -> Value:
        shift = self.shifts[f"{self.last} gated"]
        if gate.shift:
            limit = np.float16(max(_SIGMOID_FLAT / 2**gate.shift, 2.0**-24))
            clipped = Value(mb.clip(x=gate.var, alpha=-limit, beta=limit), gate.shift)
            active = mb.mul(x=gate.var, y=mb.sigmoid(x=clipped.at(0)))
        else:
            active = mb.silu(x=gate.var)
        # Both factors give up half of the excess, so that neither sinks to the subnormals.
        excess = max(shift - gate.shift - up.shift, 0)
        y = mb.mul(x=_doubled(active, -(excess // 2)), y=_doubled(up.var, excess // 2 - excess))
        return Value(Value(y, gate.shift + up.shift + excess).at(shift), shift)

    def add(self, x: Value, y: Value) -> Value:
        shift = max(self.shifts[f"{self.last} residual"], x.shift, y.shift)
        return Value(mb.add(x=x.at(shift), y=y.at(shift)), shift)
