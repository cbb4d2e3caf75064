"""Attention as one node a layer, over a cache that the caller owns."""

from typing import Any

import numpy as np
from onnx import ValueInfoProto

from jlcm.backends.contract import ExportOptions
from jlcm.decoder.language_model import LanguageModel
from jlcm.kernels import cache_width

from .cache_ranges import int8_scales, require_float16_range
from .graph import Graph, typed
from .names import ATTENTION_MASK, CACHE_NAMES, CACHE_TYPES


class Attention:
    """The values that every layer's attention shares, and the cache's inputs and outputs."""

    def __init__(self, graph: Graph, model: LanguageModel, options: ExportOptions) -> None:
        self.graph, self.config = graph, model.config
        self.head_dim = cache_width(self.config.head_dim)
        self.padding = (self.head_dim - self.config.head_dim) // 2  # After each half of a head.
        self.cache_type = CACHE_TYPES[options.kv_bits or 32]
        # The operator keeps a float cache in the type of its inputs.
        self.half = self.cache_type == "float16"
        if self.half:
            require_float16_range(model)
        self.scales = int8_scales(model, self.padding) if self.cache_type == "int8" else []
        self.past: list[ValueInfoProto] = []
        self.present: list[ValueInfoProto] = []

        # Counting the ones lets a caller pass a mask as long as its buffers.
        self.lengths = graph.op("ReduceSum", ATTENTION_MASK, graph.constant([1]), keepdims=0)
        self.longest = graph.op("ReduceMax", self.lengths, keepdims=0)
        newest = graph.op("Sub", self.lengths, graph.constant(1))
        self.counts = [graph.cast(value, "int32") for value in (newest, self.longest)]
        self.tables = self._rope_tables(options.context)

    def _rope_tables(self, context: int) -> list[str]:
        """cos and sin, which the runtime computes once as it loads the model."""
        g, rope = self.graph, self.config.rope
        steps = g.op("Range", *(g.constant(bound, "float32") for bound in (0, context, 1)))
        frequencies = g.constant(np.pad(rope.frequencies, (0, self.padding)), "float32")
        angles = g.op("Mul", g.op("Unsqueeze", steps, g.constant([1])), frequencies)
        gain = g.constant(rope.gain, "float32")
        tables = [g.op("Mul", g.op(wave, angles), gain) for wave in ("Cos", "Sin")]
        return [g.cast(table, "float16") for table in tables] if self.half else tables

    def _resize_heads(self, x: str, head_dim: int, change: int) -> str:
        """Pad or trim each half of each head, which keeps the rotated pairs opposite."""
        if change == 0:
            return x
        g = self.graph
        halves = g.op("Reshape", x, g.constant([0, 0, -1, head_dim // 2]))
        resized = g.op("Pad", halves, g.constant([0] * 7 + [change]))
        return g.op("Reshape", resized, g.constant([0, 0, -1]))

    def _declare(self, kind: str, layer: int, values: list[ValueInfoProto]) -> list[str]:
        names = [CACHE_NAMES[f"{kind}_{part}"] % layer for part in ("key", "value")]
        shape: list[int | str] = ["batch_size", self.config.kv_heads]
        shape += [f"{kind}_sequence_length", self.head_dim]
        values += [typed(name, self.cache_type, shape) for name in names]
        return names

    def attend(self, layer: int, q: str, k: str, v: str) -> str:
        g, config = self.graph, self.config
        inputs = [self._resize_heads(x, config.head_dim, self.padding) for x in (q, k, v)]
        if self.half:
            inputs = [g.cast(x, "float16") for x in inputs]
        inputs += [*self._declare("past", layer, self.past), *self.counts, *self.tables]
        attributes: dict[str, Any] = {
            "num_heads": config.heads,
            "kv_num_heads": config.kv_heads,
            "scale": config.head_dim**-0.5,
            "local_window_size": config.windows[layer] or -1,
        }
        if self.scales:
            inputs += ["", "", ""]  # No position ids, bias or sink.
            for part, scale in zip("kv", self.scales[layer], strict=True):
                inputs.append(g.cast(g.store(f"cache.{layer}.{part}_scale", scale), "float32"))
                attributes |= {f"{part}_quant_type": "PER_CHANNEL", "kv_cache_bit_width": 8}
        y = g.fresh("attention")
        outputs = [y, *self._declare("present", layer, self.present)]
        if self.cache_type == "float32":
            g.add("jlcm.Attention", inputs, outputs, **attributes)
            width = config.heads * self.head_dim
            g.shapes.append(typed(y, "float32", ["batch_size", "sequence_length", width]))
        else:
            g.add("com.microsoft.GroupQueryAttention", inputs, outputs, do_rotary=1, **attributes)
        if self.half:
            y = g.cast(y, "float32")
        return self._resize_heads(y, self.head_dim, -self.padding)
