"""The decoder's operations as ExecuTorch calls. Values are [tokens, width]: there is no batch."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import torch
from torch import Tensor

from jlcm.backends.contract import ExportOptions
from jlcm.decoder.config import DecoderConfig
from jlcm.kernels import cache_width
from jlcm.palette.palette import Palette, Weight

from . import kernel, stock
from .method import Method

aten = torch.ops.aten


@dataclass
class DecoderOps(ABC):
    """What the kernel and the portable graph have in common."""

    m: Method
    config: DecoderConfig
    weights: Mapping[str, Weight]
    options: ExportOptions
    position: Tensor | None = None  # Of the first token. Only attention needs it.
    lowering: ClassVar[ModuleType]

    @abstractmethod
    def norm(self, name: str, x: Tensor) -> Tensor: ...

    @abstractmethod
    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor: ...

    @abstractmethod
    def gate(self, gate: Tensor, up: Tensor) -> Tensor: ...

    def add(self, x: Tensor, y: Tensor) -> Tensor:
        return self.m.op(aten.add.Tensor, x, y)

    def mul(self, x: Tensor, y: Tensor | float) -> Tensor:
        return self.m.op(aten.mul.Tensor, x, y)

    def embed(self, name: str, tokens: Tensor) -> Tensor:
        m, weight = self.m, self.weights[f"{name}.weight"]
        if not isinstance(weight, Palette):
            return m.cast(m.op(aten.embedding.default, weight, tokens))
        layout = weight.layout
        scaled = tokens if layout.scale_per_row else stock.groups_of(m, tokens, layout.group_rows)
        scale = m.cast(m.op(aten.embedding.default, weight.row_scale[:, None], scaled))
        x = self.mul(self.lowering.rows(m, weight.table, tokens), scale)
        x = stock.mixed(m, x) if layout.mix else x
        return x if weight.column_scale is None else self.mul(x, m.cast(weight.column_scale))

    def project(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        weights = {name: self.weights[f"{name}.weight"] for name in names}
        palettes = {name: w for name, w in weights.items() if isinstance(w, Palette)}
        found = {}
        if palettes:
            first = next(iter(palettes.values()))
            layers = [(palette.table, palette.row_scale) for palette in palettes.values()]
            outputs = self.lowering.project(self.m, x, layers, first.column_scale, first.layout.mix)
            found = dict(zip(palettes, outputs, strict=True))
        for name, weight in weights.items():
            if isinstance(weight, Tensor):
                found[name] = stock.dense_product(self.m, x, weight)
            if f"{name}.bias" in self.weights:
                found[name] = self.add(found[name], self.m.cast(self.vector(f"{name}.bias")))
        return [found[name] for name in names]

    def vector(self, name: str) -> Tensor:
        """A norm's weight or a bias, in fp16 or float32."""
        weight = self.weights[name]
        assert isinstance(weight, Tensor)
        return weight if weight.dtype == torch.float16 else weight.float()

    @property
    def frequencies(self) -> Tensor:
        return torch.tensor(self.config.rope.frequencies, dtype=torch.float32)

    @property
    def cache_type(self) -> torch.dtype:
        """Narrow caches are integers with a scale for each head and position: fp16 overflows."""
        return {32: torch.float32, 16: torch.int16, 8: torch.int8}[self.options.kv_bits or 32]


class KernelOps(DecoderOps):
    """Ten calls a block, of which only the two sums are not ours (native/ops.cpp)."""

    lowering: ClassVar[ModuleType] = kernel

    def norm(self, name: str, x: Tensor) -> Tensor:
        y, weight = self.m.tensor(x.shape), self.vector(f"{name}.weight")
        self.m.call("jlcm::rms_norm.out", x, weight, float(self.config.norm_eps), y)
        return y

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        m, config, context = self.m, self.config, self.options.context
        shape = (config.kv_heads, context, cache_width(config.head_dim))
        keys, values = (m.tensor(shape, self.cache_type, state=True) for _ in range(2))
        scales = None
        if self.cache_type != torch.float32:
            scales = m.tensor((2, config.kv_heads, context), state=True)
        y = m.tensor(q.shape)
        rope = (self.position, self.frequencies, float(config.rope.gain))
        window = config.windows[layer] or context
        m.call("jlcm::attention.out", q, k, v, *rope, window, keys, values, scales, y)
        return y

    def gate(self, gate: Tensor, up: Tensor) -> Tensor:
        y = self.m.tensor(up.shape)
        self.m.call("jlcm::gate.out", gate, up, y)
        return y
