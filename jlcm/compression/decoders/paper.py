"""What the paper's method asks of a decoder: reordered neurons, and samples to learn on."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from jlcm.compression.decoders.sequential import Calibrator, Pair
from jlcm.compression.method import Method
from jlcm.compression.solvers.clustering import describe_rows, order_rows
from jlcm.compression.solvers.learning import Response, Samples
from jlcm.compression.solvers.statistics import Statistics
from jlcm.decoder.config import DecoderConfig, block_prefix

_SAMPLES = 8192


def reordered_block(
    config: DecoderConfig, layer: int, block: Mapping[str, Tensor], method: Method
) -> dict[str, Tensor]:
    """The same function, with gate and up reordered into down, and v into o within each head.

    Other rows feed a rotary embedding or the residual sum, and stay where they are.
    """
    prefix, block = block_prefix(layer), dict(block)

    def described(name: str) -> Tensor:
        return describe_rows(block[f"{prefix}{name}.weight"], method.layout == "hybrid")

    def permute(name: str, order: Tensor, axis: int) -> None:
        for key in (f"{prefix}{name}.weight", f"{prefix}{name}.bias"):
            if key in block and axis < block[key].ndim:
                block[key] = block[key].index_select(axis, order.to(block[key].device))

    both = torch.cat([described("mlp.gate_proj"), described("mlp.up_proj")], dim=1)
    neurons = order_rows(both, method.clustering)
    for name, axis in (("gate", 0), ("up", 0), ("down", 1)):
        permute(f"mlp.{name}_proj", neurons, axis)
    heads = described("self_attn.v_proj").split(config.head_dim)
    within = torch.stack([order_rows(head, method.clustering) for head in heads])
    readers = within.repeat_interleave(config.heads // config.kv_heads, dim=0)
    for name, orders, axis in (("v", within, 0), ("o", readers, 1)):
        starts = torch.arange(len(orders))[:, None] * config.head_dim
        permute(f"self_attn.{name}_proj", (orders + starts).flatten(), axis)
    return block


def response_of(name: str, part: Mapping[str, Tensor], device: torch.device) -> Response:
    """What follows the weight `name`. Only the gate has an activation of its own."""
    bias = part.get(name.removesuffix("weight") + "bias")
    activation = torch.nn.functional.silu if ".gate_proj." in name else None
    return Response(None, None if bias is None else bias.to(device, torch.float32), activation)


class SamplingCalibrator(Calibrator):
    """Also keeps some tokens of the input that it last gathered."""

    samples: Samples | None = None

    def gather(self, names: Sequence[str], inputs: Sequence[Pair]) -> Statistics:
        stride = -(-int(self.windows.real.sum()) // _SAMPLES)
        masks = [self.windows.real[batch].to(self.device) for batch in self.batches]
        sides = (
            torch.cat([x[real][::stride] for x, real in zip(side, masks, strict=True)])
            for side in zip(*inputs, strict=True)
        )
        self.samples = Samples(*(side.float()[None] for side in sides))
        return super().gather(names, inputs)
