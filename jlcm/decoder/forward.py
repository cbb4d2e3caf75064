"""The decoder, written once over six operations.

Whoever supplies the operations decides what a value is. Torch supplies tensors and runs the
model; an exporter supplies graph edges and builds it; calibration supplies pairs of tensors and
compresses each layer as it is reached. Layers go by their Hugging Face names.
"""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from jlcm.decoder.config import EMBEDDING, FINAL_NORM, DecoderConfig, block_prefix

T = TypeVar("T")


class Ops(Protocol[T]):
    """Values are [batch, tokens, width], with heads side by side along the last axis."""

    def embed(self, name: str, tokens: T) -> T:
        """The rows of `name.weight` for token ids [batch, tokens]."""

    def norm(self, name: str, x: T) -> T:
        """RMS norm by `name.weight`, over each run of as many columns as that weight has."""

    def project(self, names: Sequence[str], x: T) -> Sequence[T]:
        """Linear layers on one input, each adding `name.bias` if it exists.

        Their palettes share one column scale and mixing, so a single call can serve them all.
        """

    def attend(self, layer: int, q: T, k: T, v: T) -> T:
        """Rotate q and k, add k and v to the cache, and attend causally within the window."""

    def gate(self, gate: T, up: T) -> T:
        """silu(gate) ⊙ up."""

    def add(self, x: T, y: T) -> T:
        """The residual sum."""


def shared_inputs(layer: int) -> list[list[str]]:
    """A block's linear layers in the order that they run, grouped by the input that they read."""
    attention, mlp = block_prefix(layer) + "self_attn.", block_prefix(layer) + "mlp."
    return [
        [attention + "q_proj", attention + "k_proj", attention + "v_proj"],
        [attention + "o_proj"],
        [mlp + "gate_proj", mlp + "up_proj"],
        [mlp + "down_proj"],
    ]


def embed(ops: Ops[T], tokens: T) -> T:
    return ops.embed(EMBEDDING, tokens)


def block(ops: Ops[T], config: DecoderConfig, layer: int, x: T) -> T:
    prefix = block_prefix(layer)
    qkv, output, gate_up, down = shared_inputs(layer)
    q, k, v = ops.project(qkv, ops.norm(prefix + "input_layernorm", x))
    if config.qk_norm:
        q, k = ops.norm(prefix + "self_attn.q_norm", q), ops.norm(prefix + "self_attn.k_norm", k)
    x = ops.add(x, *ops.project(output, ops.attend(layer, q, k, v)))
    del q, k, v  # Calibration sends its whole text through at once.
    gated = ops.gate(*ops.project(gate_up, ops.norm(prefix + "post_attention_layernorm", x)))
    return ops.add(x, *ops.project(down, gated))


def trunk(ops: Ops[T], config: DecoderConfig, tokens: T) -> T:
    """From token ids to the last block's output."""
    x = embed(ops, tokens)
    for layer in range(config.layers):
        x = block(ops, config, layer, x)
    return x


def head(ops: Ops[T], config: DecoderConfig, x: T) -> T:
    """From the last block's output to logits."""
    return ops.project([config.head], ops.norm(FINAL_NORM, x))[0]
