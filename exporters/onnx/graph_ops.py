"""The decoder's operations as ONNX nodes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.language_model import LanguageModel
from jlcm.palette.palette import Palette
from jlcm.storage.shards import narrowest

from .attention import Attention
from .functions import KERNEL_OPS, linear_attributes
from .graph import Graph, typed


class GraphOps:
    """Values are the names of float32 edges."""

    def __init__(self, graph: Graph, model: LanguageModel, attention: Attention) -> None:
        self.graph, self.weights, self.attend = graph, model.weights(), attention.attend
        self.config: DecoderConfig = model.config
        self.tokens_axis = "sequence_length"
        self._widths: dict[str, int] = {}
        self._sums: dict[str, tuple[str, str]] = {}  # Not yet emitted: a norm may absorb them.

    def _vector(self, name: str) -> str:
        """A norm's weight or a bias, which the runtime widens as it loads."""
        vector = self.weights[name]
        assert isinstance(vector, Tensor)
        return self.graph.cast(self.graph.store(name, narrowest(vector)), "float32")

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

    def norm(self, name: str, x: str) -> str:
        g, epsilon = self.graph, self.config.norm_eps
        weight, run = self._vector(f"{name}.weight"), self.weights[f"{name}.weight"].shape[0]
        if x in self._sums:
            y, inputs = g.fresh("norm"), [*self._sums.pop(x), weight]
            fused = "com.microsoft.SkipSimplifiedLayerNormalization"
            g.add(fused, inputs, [y, "", "", x], epsilon=epsilon)
            return y
        if self._widths.get(x, run) == run:
            return g.op("RMSNormalization", x, weight, epsilon=epsilon)
        runs = g.op("Reshape", x, g.constant([0, 0, -1, run]))
        y = g.op("RMSNormalization", runs, weight, epsilon=epsilon)
        return g.op("Reshape", y, g.constant([0, 0, self._widths[x]]))

    def project(self, names: Sequence[str], x: str) -> list[str]:
        weights = {name: self.weights[f"{name}.weight"] for name in names}
        palettes = {name: w for name, w in weights.items() if isinstance(w, Palette)}
        packed = self._apply_palettes(palettes, x) if palettes else {}
        outputs = []
        for name, weight in weights.items():
            y = packed[name] if isinstance(weight, Palette) else self._apply_dense(name, weight, x)
            # The runtime cannot infer the shape of a custom operator's output.
            shape: list[int | str] = ["batch_size", self.tokens_axis, weight.shape[0]]
            self.graph.shapes.append(typed(y, "float32", shape))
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

    def gate(self, gate: str, up: str) -> str:
        # QuickGelu is x · sigmoid(alpha · x).
        return self.graph.op("Mul", self.graph.op("com.microsoft.QuickGelu", gate, alpha=1.0), up)

    def add(self, x: str, y: str) -> str:
        total = self.graph.fresh("residual")
        self._sums[total] = (self.settle(x), y)
        return total

    def settle(self, x: str) -> str:
        """Make sure that `x` exists, for a reader other than a norm."""
        if x in self._sums:
            self.graph.add("Add", self._sums.pop(x), [x])
        return x
