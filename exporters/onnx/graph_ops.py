"""The decoder's operations as ONNX nodes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from jlcm.decoder.language_model import LanguageModel
from jlcm.decoder.layers import Activation, Convolution, DeltaRule, Norm
from jlcm.kernels import MAX_PALETTES
from jlcm.palette.palette import Palette
from jlcm.storage.shards import narrowest

from ..tensors import decay_rows, taps_and_bias
from .attention import AttentionNodes
from .functions import KERNEL_OPS, linear_attributes
from .graph import typed
from .states import States

_ACTIVATIONS: dict[Activation, tuple[str, dict[str, Any]]] = {
    "silu": ("com.microsoft.QuickGelu", {"alpha": 1.0}),  # It is x · sigmoid(alpha · x).
    "gelu": ("Gelu", {"approximate": "tanh"}),
    "sigmoid": ("Sigmoid", {}),
}


class GraphOps:
    """Values are the names of float32 edges."""

    def __init__(self, states: States, model: LanguageModel, attention: AttentionNodes) -> None:
        self.graph, self.states, self.attend = states.graph, states, attention.attend
        self.weights = model.weights()
        self.tokens_axis = "sequence_length"
        self._widths: dict[str, int] = {}
        self._sums: dict[str, tuple[str, str]] = {}  # Not yet emitted: a norm may absorb them.

    def _tensor(self, name: str) -> Tensor:
        tensor = self.weights[name]
        assert isinstance(tensor, Tensor)
        return tensor

    def _widened(self, name: str, tensor: Tensor) -> str:
        """A small tensor, which the runtime widens as it loads."""
        return self.graph.cast(self.graph.store(name, narrowest(tensor)), "float32")

    def _vector(self, name: str) -> str:
        return self._widened(name, self._tensor(name))

    def _declare(self, y: str, width: int) -> None:
        """The runtime cannot infer the shape of a custom operator's output."""
        self.graph.shapes.append(typed(y, "float32", ["batch_size", self.tokens_axis, width]))
        self._widths[y] = width

    def _store(self, layer: str, palette: Palette) -> dict[str, str]:
        tensors = palette.tensors().items()
        return {part: self.graph.store(f"{layer}.weight.{part}", x) for part, x in tensors}

    def embed(self, name: str, tokens: str) -> str:
        g, table = self.graph, self.weights[f"{name}.weight"]
        if not isinstance(table, Palette):
            return g.cast(g.op("Gather", g.store(f"{name}.weight", table), tokens), "float32")
        layout, parts = table.layout, self._store(name, table)
        ids = g.op("Reshape", tokens, g.constant([-1]))
        columns, bits, group_rows = (
            g.constant([size]) for size in (layout.columns, layout.bits, layout.group_rows)
        )
        x = g.op("jlcm.Rows", ids, parts["indices"], parts["codebook"], columns, bits, group_rows)
        scale_ids = ids if layout.scale_per_row else g.op("Div", ids, group_rows)
        scale = g.cast(g.op("Gather", parts["row_scale"], scale_ids), "float32")
        x = g.op("Mul", x, g.op("Unsqueeze", scale, g.constant([1])))
        if layout.mix:
            x = g.op("jlcm.Mix", x, columns)
        if layout.column_scales:
            x = g.op("Mul", x, g.cast(parts["column_scale"], "float32"))
        return g.op("Reshape", x, g.op("Concat", g.op("Shape", tokens), columns, axis=0))

    def positions(self, tokens: str) -> str:
        return self.states.positions()

    def norm(self, norm: Norm, x: str) -> str:
        g, width = self.graph, self._widths.get(x, norm.width)
        vectors = [*map(self._vector, norm.shapes())] or [g.constant([1] * norm.width, "float32")]
        if x in self._sums:
            y, inputs = g.fresh("norm"), [*self._sums.pop(x), *vectors]
            fused = f"com.microsoft.Skip{'' if norm.centred else 'Simplified'}LayerNormalization"
            g.add(fused, inputs, [y, "", "", x], epsilon=norm.eps)
            return y
        plain = "LayerNormalization" if norm.centred else "RMSNormalization"
        if width == norm.width:
            return g.op(plain, x, *vectors, epsilon=norm.eps)
        runs = g.op("Reshape", x, g.constant([0, 0, -1, norm.width]))
        y = g.op(plain, runs, *vectors, epsilon=norm.eps)
        return g.op("Reshape", y, g.constant([0, 0, width]))

    def project(self, names: Sequence[str], x: str) -> list[str]:
        weights, x = {name: self.weights[f"{name}.weight"] for name in names}, self.settle(x)
        palettes = [(name, w) for name, w in weights.items() if isinstance(w, Palette)]
        packed: dict[str, str] = {}
        for start in range(0, len(palettes), MAX_PALETTES):
            packed |= self._apply_palettes(dict(palettes[start : start + MAX_PALETTES]), x)
        outputs = []
        for name, weight in weights.items():
            y = packed[name] if isinstance(weight, Palette) else self._apply_dense(name, weight, x)
            self._declare(y, weight.shape[0])
            if f"{name}.bias" in self.weights:
                y = self.graph.op("Add", y, self._vector(f"{name}.bias"))
                self._widths[y] = weight.shape[0]
            outputs.append(y)
        return outputs

    def _apply_palettes(self, palettes: dict[str, Palette], x: str) -> dict[str, str]:
        g, layouts = self.graph, [palette.layout for palette in palettes.values()]
        (first, leader), *_ = palettes.items()
        inputs = [x, self._store(first, leader).get("column_scale") or g.constant([], "float16")]
        for name, palette in palettes.items():
            parts = ("indices", "codebook", "row_scale")
            inputs += [g.store(f"{name}.weight.{part}", getattr(palette, part)) for part in parts]
        attributes = linear_attributes(
            leader.layout.columns,
            leader.layout.mix,
            [layout.bits for layout in layouts],
            [layout.group_rows for layout in layouts],
        )
        outputs = {name: g.fresh(name.rpartition(".")[2]) for name in palettes}
        g.add(f"jlcm.{KERNEL_OPS[len(palettes) - 1]}", inputs, [*outputs.values()], **attributes)
        return outputs

    def _apply_dense(self, name: str, weight: Tensor, x: str) -> str:
        matrix = self.graph.store(f"{name}.weight", weight)
        if weight.dtype == torch.float32:
            return self.graph.op("com.microsoft.FusedMatMul", x, matrix, transB=1)
        return self.graph.op("jlcm.Dense", x, matrix)

    def convolve(self, convolution: Convolution, x: str) -> str:
        past, present = self.states.declare(convolution.layer, "convolution")
        weights = self._widened(convolution.name, taps_and_bias(convolution, self.weights))
        y, inputs = self.graph.fresh("convolved"), [x, past, *self.states.counts, weights]
        silu = int(convolution.activation == "silu")
        self.graph.add("jlcm.Convolution", inputs, [y, present], silu=silu)
        self._declare(y, convolution.channels)
        return y

    def recur(self, rule: DeltaRule, qkv: str, a: str, b: str) -> str:
        past, present = self.states.declare(rule.layer, "recurrent")
        decays = self._widened(rule.decay_names[0], decay_rows(rule, self.weights))
        y, inputs = self.graph.fresh("recurred"), [qkv, past, *self.states.counts, decays, a, b]
        heads = {"key_heads": rule.key_heads, "value_heads": rule.value_heads}
        self.graph.add("jlcm.DeltaRule", inputs, [y, present], **heads)
        self._declare(y, rule.widths[2])
        return y

    def gate(self, activation: Activation, gate: str, up: str | None) -> str:
        if activation != "identity":
            operator, attributes = _ACTIVATIONS[activation]
            gate = self.graph.op(operator, gate, **attributes)
        return gate if up is None else self.graph.op("Mul", gate, up)

    def add(self, x: str, y: str) -> str:
        total = self.graph.fresh("residual")
        self._sums[total] = (self.settle(x), y)
        return total

    def scale(self, factor: float | str, x: str) -> str:
        g = self.graph
        number = self._vector(factor) if isinstance(factor, str) else g.constant(factor, "float32")
        return g.op("Mul", self.settle(x), number)

    def cap(self, limit: float, x: str) -> str:
        return self.scale(limit, self.graph.op("Tanh", self.scale(1 / limit, x)))

    def columns(self, start: int, end: int, x: str) -> str:
        return self.graph.op(
            "Slice", self.settle(x), *(self.graph.constant([n]) for n in (start, end, 2))
        )

    def settle(self, x: str) -> str:
        """Make sure that `x` exists, for a reader other than a norm."""
        if x in self._sums:
            self.graph.add("Add", self._sums.pop(x), [x])
        return x
