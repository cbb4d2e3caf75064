"""The architecture of a decoder, and the names and shapes of its tensors. Needs no torch."""

import math
from dataclasses import dataclass

from jlcm.decoder.rope import Rope

EMBEDDING = "model.embed_tokens"
FINAL_NORM = "model.norm"


def block_prefix(layer: int) -> str:
    return f"model.layers.{layer}."


@dataclass(frozen=True)
class DecoderConfig:
    """Everything that the decoder's arithmetic depends on."""

    model_type: str
    vocab_size: int
    hidden_size: int
    intermediate_size: int
    layers: int
    heads: int
    kv_heads: int
    head_dim: int
    norm_eps: float
    rope: Rope
    max_context: int
    tied: bool
    qkv_bias: bool
    o_bias: bool
    mlp_bias: bool
    qk_norm: bool
    windows: tuple[int | None, ...]  # For each layer, how many tokens a query sees, itself too.

    @property
    def head(self) -> str:
        """The layer that produces logits."""
        return EMBEDDING if self.tied else "lm_head"

    def block_shapes(self, layer: int) -> dict[str, tuple[int, ...]]:
        hidden, inner = self.hidden_size, self.intermediate_size
        queries, keys = self.heads * self.head_dim, self.kv_heads * self.head_dim
        linears = {
            "self_attn.q_proj": (queries, hidden, self.qkv_bias),
            "self_attn.k_proj": (keys, hidden, self.qkv_bias),
            "self_attn.v_proj": (keys, hidden, self.qkv_bias),
            "self_attn.o_proj": (hidden, queries, self.o_bias),
            "mlp.gate_proj": (inner, hidden, self.mlp_bias),
            "mlp.up_proj": (inner, hidden, self.mlp_bias),
            "mlp.down_proj": (hidden, inner, self.mlp_bias),
        }
        norms = {"input_layernorm": hidden, "post_attention_layernorm": hidden}
        if self.qk_norm:
            norms |= {"self_attn.q_norm": self.head_dim, "self_attn.k_norm": self.head_dim}
        shapes: dict[str, tuple[int, ...]] = {f"{name}.weight": (n,) for name, n in norms.items()}
        for name, (rows, columns, bias) in linears.items():
            shapes[f"{name}.weight"] = (rows, columns)
            if bias:
                shapes[f"{name}.bias"] = (rows,)
        return {block_prefix(layer) + name: shape for name, shape in shapes.items()}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Every tensor, by its Hugging Face name. A tied embedding appears once."""
        table = (self.vocab_size, self.hidden_size)
        shapes: dict[str, tuple[int, ...]] = {f"{EMBEDDING}.weight": table}
        for layer in range(self.layers):
            shapes |= self.block_shapes(layer)
        return shapes | {f"{FINAL_NORM}.weight": (self.hidden_size,), f"{self.head}.weight": table}

    def parts(self) -> list[list[str]]:
        """The tensors' names in the sets that are read and stored together.

        They are the embedding, then each block, then the final norm with an untied head.
        """
        blocks = [list(self.block_shapes(layer)) for layer in range(self.layers)]
        ending = [FINAL_NORM] if self.tied else [FINAL_NORM, self.head]
        return [[f"{EMBEDDING}.weight"], *blocks, [f"{name}.weight" for name in ending]]

    @property
    def parameters(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes().values())
