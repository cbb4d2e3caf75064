"""What a decoder's weights alone say about the size of each layer's inputs."""

from collections.abc import Mapping

import torch
from torch import Tensor

from jlcm.decoder.config import FINAL_NORM, DecoderConfig


def guess_energy(
    config: DecoderConfig, layer: str, weights: Mapping[str, Tensor], part: Mapping[str, Tensor]
) -> Tensor:
    """The mean square of each input of `layer`, if every normalised channel had the same.

    `part` holds the tensors of the layer's own block, which are already in memory.
    """
    prefix = layer.rsplit(".", 2)[0]

    def after_norm(norm: str) -> Tensor:
        return weights[f"{norm}.weight"].float().square()

    def after_linear(name: str, energy: Tensor) -> Tensor:
        slabs = part[f"{prefix}.{name}.weight"].split(1024)
        return torch.cat([slab.float().square() @ energy for slab in slabs])

    if layer == config.head:
        return after_norm(FINAL_NORM)
    if ".self_attn." in layer:
        energy = after_norm(f"{prefix}.input_layernorm")
        if not layer.endswith("o_proj"):
            return energy
        values = after_linear("self_attn.v_proj", energy).view(config.kv_heads, -1)
        return values.repeat_interleave(config.heads // config.kv_heads, dim=0).flatten()
    if ".mlp." in layer:
        energy = after_norm(f"{prefix}.post_attention_layernorm")
        if not layer.endswith("down_proj"):
            return energy
        return after_linear("mlp.gate_proj", energy) * after_linear("mlp.up_proj", energy)
    return torch.ones(config.hidden_size)  # An embedding that is only looked up.
