"""What the paper's method asks of a decoder: reordered neurons, and samples to learn on."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps
from jlcm.compression.decoders.sequential import Calibrator, Pair
from jlcm.compression.method import Method
from jlcm.compression.solvers.clustering import describe_rows, order_rows
from jlcm.compression.solvers.learning import Response, Samples
from jlcm.compression.solvers.statistics import Statistics
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.layers import Attention, Linear, Mlp
from jlcm.decoder.torch_ops import ACTIVATIONS

_SAMPLES = 8192


def reordered_block(
    config: DecoderConfig, layer: int, block: Mapping[str, Tensor], method: Method
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The same function, with an MLP's neurons reordered, and the values within each head.

    Other rows feed a rotary embedding, a state or the residual sum, and stay where they are.
    The second result has the order of each tensor whose rows moved.
    """
    block, moved = dict(block), {}

    def described(linear: Linear) -> Tensor:
        return describe_rows(block[f"{linear.name}.weight"], method.layout == "hybrid")

    def permute(linear: Linear, order: Tensor, axis: int) -> None:
        for key in linear.shapes():
            if axis < block[key].ndim:
                block[key] = block[key].index_select(axis, order.to(block[key].device))
            if axis == 0:
                moved[key] = order.cpu()

    for body in (branch.body for branch in config.blocks[layer].branches):
        if isinstance(body, Mlp):
            neurons = order_rows(torch.cat([*map(described, body.inputs())], 1), method.clustering)
            for linear in body.inputs():
                permute(linear, neurons, 0)
            permute(body.output(), neurons, 1)
        elif isinstance(body, Attention) and body.projected == "qkv":
            if layer in config.last_readers:
                continue
            values = body.inputs()[2]
            heads = described(values).split(body.head_dim)
            within = torch.stack([order_rows(head, method.clustering) for head in heads])
            readers = within.repeat_interleave(body.heads // body.kv_heads, dim=0)
            for linear, orders, axis in ((values, within, 0), (body.output(), readers, 1)):
                starts = torch.arange(len(orders))[:, None] * body.head_dim
                permute(linear, (orders + starts).flatten(), axis)
    return block, moved


def response_of(
    config: DecoderConfig, name: str, part: Mapping[str, Tensor], device: torch.device
) -> Response:
    """What follows the weight `name`."""
    layer = name.removesuffix(".weight")
    bias, linear = part.get(f"{layer}.bias"), config.linears.get(layer)
    activation = (
        ACTIVATIONS[linear.activation] if linear and linear.activation != "identity" else None
    )
    return Response(None, None if bias is None else bias.to(device, torch.float32), activation)


class SamplingCalibrator(Calibrator):
    """Also keeps some tokens of the input that it last gathered."""

    samples: Samples | None = None

    def gather(self, names: Sequence[str], inputs: Sequence[Pair], original: FastOps) -> Statistics:
        stride = -(-int(self.windows.real.sum()) // _SAMPLES)
        masks = [self.windows.real[batch].to(self.device) for batch in self.batches]
        sides = (
            torch.cat([x[real][::stride] for x, real in zip(side, masks, strict=True)])
            for side in zip(*inputs, strict=True)
        )
        self.samples = Samples(*(side.float()[None] for side in sides))
        return super().gather(names, inputs, original)
