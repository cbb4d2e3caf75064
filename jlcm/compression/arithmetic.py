"""Matrix products at the speed that the hardware allows.

Calibration is mostly matrix products, and the 0.3% rounding of bfloat16 is far below the error
of a few bits a weight. Where the processor has it, bfloat16 is about three times as fast.
"""

from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor

from jlcm.compression.products import times
from jlcm.decoder.layers import Norm
from jlcm.decoder.torch_ops import TorchOps
from jlcm.palette.palette import Palette

_LEAST_LOGIT_ROWS = 64  # With fewer, a product mostly waits for the head's weights.


@cache
def fast_dtype(device: torch.device) -> torch.dtype:
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        features = torch.cpu.get_capabilities() if device.type == "cpu" else {}
        native = bool(features.get("avx512_bf16") or features.get("amx_bf16"))
    return torch.bfloat16 if native else torch.float32


def fast(x: Tensor) -> Tensor:
    return x.to(fast_dtype(x.device))


def fast_product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b in float32, for a matrix b."""
    return times(fast(a), fast(b)).float()


def logit_rows(vocab_size: int, elements: int) -> int:
    """How many tokens go through the head at once, to make about so many logits."""
    return max(_LEAST_LOGIT_ROWS, elements // vocab_size)


def draw(chances: Tensor, random: torch.Generator) -> Tensor:
    """A token for each row of probabilities, [rows, 1]. It is much faster than `multinomial`."""
    points = torch.rand(len(chances), 1, generator=random).to(chances.device)
    return torch.searchsorted(chances.cumsum(-1), points).clamp_max(chances.shape[1] - 1)


@dataclass
class FastOps(TorchOps):
    """The decoder with fast products. The residual stream and the norms stay in float32.

    Each matrix is expanded once and kept, so make one of these for each block of a large model.
    """

    matrices: dict[str, Tensor] = field(default_factory=dict)

    def matrix(self, name: str, device: torch.device) -> Tensor:
        if name not in self.matrices:
            weight = self.weights[f"{name}.weight"]
            dense = weight.dense() if isinstance(weight, Palette) else weight
            self.matrices[name] = fast(dense.to(device))
        return self.matrices[name]

    def norm(self, norm: Norm, x: Tensor) -> Tensor:
        return fast(super().norm(norm, x.float()))

    def multiply(self, name: str, x: Tensor) -> Tensor:
        return times(fast(x), self.matrix(name, x.device).T)
