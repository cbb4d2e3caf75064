"""The decoder's operations on torch tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn import functional

from jlcm.decoder.config import DecoderConfig
from jlcm.palette.palette import Palette, Weight


@dataclass
class Cache:
    """Each layer's rotated keys and values, as [batch, kv_heads, tokens, head_dim]."""

    capacity: int = 0  # Tokens to make room for at once, so that decoding copies nothing.
    layers: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    _buffers: dict[int, Tensor] = field(default_factory=dict)

    def length(self, layer: int = 0) -> int:
        return self.layers[layer][0].shape[2] if layer in self.layers else 0

    def extend(self, layer: int, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        batch, heads, count, width = k.shape
        start = self.length(layer)
        end = start + count
        buffer = self._buffers.get(layer)
        if buffer is None or buffer.shape[3] < end:
            grown = k.new_zeros(2, batch, heads, max(end, self.capacity), width)
            if buffer is not None:
                grown[:, :, :, :start] = buffer[:, :, :, :start]
            buffer = self._buffers[layer] = grown
        buffer[0, :, :, start:end], buffer[1, :, :, start:end] = k, v
        self.layers[layer] = (buffer[0, :, :, :end], buffer[1, :, :, :end])
        return self.layers[layer]


def rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """The rotary embedding of [..., head_dim], by tables that broadcast over each half."""
    first, second = x.chunk(2, dim=-1)
    return torch.cat([first * cos - second * sin, second * cos + first * sin], dim=-1)


@dataclass
class TorchOps:
    """Runs in float32 on dense or packed weights, which it fetches only as they are needed."""

    config: DecoderConfig
    weights: Mapping[str, Weight]
    cache: Cache | None = None
    # For several sequences packed as one: each token's position, and which tokens it may see.
    tree: tuple[Tensor, Tensor] | None = None

    def dense(self, name: str, like: Tensor) -> Tensor:
        weight = self.weights[name]
        return (weight.dense() if isinstance(weight, Palette) else weight).to(like)

    def embed(self, name: str, tokens: Tensor) -> Tensor:
        table = self.weights[f"{name}.weight"]
        return table.rows(tokens) if isinstance(table, Palette) else table[tokens].float()

    def norm(self, name: str, x: Tensor) -> Tensor:
        weight = self.dense(f"{name}.weight", x)
        runs = x.unflatten(-1, (-1, len(weight)))
        return functional.rms_norm(runs, weight.shape, weight, self.config.norm_eps).flatten(-2)

    def project(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        return [self.linear(name, x) for name in names]

    def linear(self, name: str, x: Tensor) -> Tensor:
        y = self.multiply(name, x)
        return y + self.dense(f"{name}.bias", y) if f"{name}.bias" in self.weights else y

    def multiply(self, name: str, x: Tensor) -> Tensor:
        weight = self.weights[f"{name}.weight"]
        if isinstance(weight, Palette):
            return weight.linear(x)
        return functional.linear(x, weight.to(x))

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        config = self.config
        q, k, v = (x.unflatten(-1, (-1, config.head_dim)).transpose(1, 2) for x in (q, k, v))
        start = self.cache.length(layer) if self.cache else 0
        end = start + q.shape[2]
        positions, visible = self.tree or (torch.arange(end), None)
        cos, sin = (torch.from_numpy(t)[positions[start:]].to(q) for t in config.rope.tables(end))
        q, k = rotate(q, cos, sin), rotate(k, cos, sin)
        if self.cache:
            k, v = self.cache.extend(layer, k, v)
        window = config.windows[layer] or end
        if start > 0 or window < end:
            distance = positions[start:, None] - positions
            near = (distance >= 0) & (distance < window)
            visible = (near if visible is None else near & visible).to(q.device)
        if q.shape[2] == 1 and visible is not None:
            # Heads that share keys ask as one, so that decoding reads the cache once.
            together = q.reshape(len(q), config.kv_heads, -1, config.head_dim)
            y = functional.scaled_dot_product_attention(together, k, v, visible)
            return y.flatten(1)[:, None]
        y = functional.scaled_dot_product_attention(
            q, k, v, visible, is_causal=visible is None, enable_gqa=True
        )
        return y.transpose(1, 2).flatten(2)

    def gate(self, gate: Tensor, up: Tensor) -> Tensor:
        return functional.silu(gate) * up

    def add(self, x: Tensor, y: Tensor) -> Tensor:
        return x + y
