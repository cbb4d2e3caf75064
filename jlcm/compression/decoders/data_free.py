"""What a decoder's weights alone say about the size of each layer's inputs.

A value is the mean square of each column, if every normalised channel had the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.layers import Activation, Attention, Convolution, DeltaRule, Norm


@dataclass
class _EnergyOps:
    config: DecoderConfig
    weights: Mapping[str, Tensor]
    inputs: dict[str, Tensor] = field(default_factory=dict)  # By layer.

    def embed(self, name: str, tokens: Tensor) -> Tensor:
        return torch.ones(self.weights[f"{name}.weight"].shape[1])

    def positions(self, tokens: Tensor) -> Tensor:
        return tokens

    def norm(self, norm: Norm, x: Tensor) -> Tensor:
        squares = [self.weights[name].float().square() for name in norm.shapes()]
        return torch.stack(squares or [torch.ones(norm.width)]).sum(0).repeat(len(x) // norm.width)

    def project(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        self.inputs |= dict.fromkeys(names, x)
        matrices = (self.weights[f"{name}.weight"].split(1024) for name in names)
        return [torch.cat([slab.float().square() @ x for slab in slabs]) for slabs in matrices]

    def attend(self, attention: Attention, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        readers = attention.heads // attention.kv_heads
        return v.view(attention.kv_heads, -1).repeat_interleave(readers, dim=0).flatten()

    def convolve(self, convolution: Convolution, x: Tensor) -> Tensor:
        return x * self.weights[f"{convolution.name}.weight"].float().view(len(x), -1).square().sum(
            1
        )

    def recur(self, rule: DeltaRule, qkv: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return qkv.split(rule.widths)[2]

    def gate(self, activation: Activation, gate: Tensor, up: Tensor | None) -> Tensor:
        if up is None:
            return gate
        return up if activation == "sigmoid" else gate * up

    def add(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(x)

    def scale(self, factor: float | str, x: Tensor) -> Tensor:
        return x

    def cap(self, limit: float, x: Tensor) -> Tensor:
        return x

    def columns(self, start: int, end: int, x: Tensor) -> Tensor:
        return x[start:end]


def guess_energies(
    config: DecoderConfig, part: int, tensors: Mapping[str, Tensor], weights: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """For each matrix of a part, whose `tensors` are in memory, the energy of its input."""
    ops, ones = _EnergyOps(config, tensors), torch.ones(config.hidden_size)
    if 0 < part <= config.layers:
        carried = {
            name: torch.ones(n) for name, n in forward.carried_widths(config, part - 1).items()
        }
        forward.block(ops, config, part - 1, forward.Stream(ones, carried))
        return ops.inputs
    if part == 0:
        forward.embed(ops, config, ones)
    tables = {table.name: torch.ones(table.columns) for table in config.tables()}
    return (
        ops.inputs
        | tables
        | {config.head: _EnergyOps(config, weights).norm(config.final_norm, ones)}
    )
