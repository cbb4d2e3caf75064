"""How large keys and values get, measured on a short text, for caches narrower than float32."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlcm.assets import TOKENIZER
from jlcm.decoder import forward
from jlcm.decoder.language_model import LanguageModel
from jlcm.decoder.torch_ops import TorchOps
from jlcm.errors import InputError
from jlcm.tokenizing.tokenizer import Tokenizer

# Varied on purpose, and unlike the probes, so that validation is on text that set no scale.
_TEXT = """Please explain the three notes below, and say which of them matters most.

= Glaciers =
A glacier forms where more snow falls than melts. In 1987, surveyors found that the ice had \
retreated 412 metres (about 1,350 ft) since their last visit; nobody had expected that.

def mean(values):
    return sum(values) / len(values)  # Fails on [].

"I don't believe you," Marta said. "Why would he sell the piano?" Her brother only shrugged.
Où est la gare, s'il vous plaît ? 今天天气很好。 If 3x + 7 = 22, then x = 5.
The committee met on Tuesday and voted against the new tax, which would have raised $2.4 million.
"""
_RANDOM_TOKENS = 160  # For a model with no tokenizer.
_INT8_HEADROOM = 1.5  # Other text reaches further than this one, and the excess is clipped.
_FLOAT16_HEADROOM = 4


class _Watching(TorchOps):
    """Notes each layer's largest query, key and value, as [heads, 2, head_dim / 2]."""

    def __init__(self, model: LanguageModel) -> None:
        super().__init__(model.config, model.weights())
        self.peaks: list[list[Tensor]] = []

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        halves = [x[0].unflatten(-1, (-1, 2, self.config.head_dim // 2)) for x in (q, k, v)]
        # At some position, rotation turns the whole length of a pair onto either of its axes.
        sizes = [
            x.norm(dim=2, keepdim=True).expand_as(x) * self.config.rope.gain for x in halves[:2]
        ]
        self.peaks.append([x.amax(0) for x in (*sizes, halves[2].abs())])
        return super().attend(layer, q, k, v)


@torch.no_grad()
def _peaks(model: LanguageModel) -> list[list[Tensor]]:
    vocab_size = model.config.vocab_size
    tokens = np.random.default_rng(1).integers(vocab_size, size=_RANDOM_TOKENS)
    if TOKENIZER in model.jlcm_assets:
        chat = Tokenizer(model.jlcm_assets).encode_sample(_TEXT)
        tokens = np.minimum(chat, vocab_size - 1)
    ops = _Watching(model)
    forward.trunk(ops, model.config, torch.from_numpy(tokens)[None])
    return ops.peaks


def int8_scales(model: LanguageModel, padding: int) -> list[list[Tensor]]:
    """For each layer, the steps of its keys and of its values: [1, kv_heads, 1, padded head]."""
    limits = torch.finfo(torch.float16)
    scales = []
    for layer, (_, *peaks) in enumerate(_peaks(model)):
        steps = [pad(peak * _INT8_HEADROOM / 127, (0, padding)) for peak in peaks]
        _refuse_above(layer, steps, limits.max, 8)
        scales.append([x.clamp(min=limits.tiny).half().reshape(1, len(x), 1, -1) for x in steps])
    return scales


def require_float16_range(model: LanguageModel) -> None:
    for layer, peaks in enumerate(_peaks(model)):
        _refuse_above(layer, peaks, torch.finfo(torch.float16).max / _FLOAT16_HEADROOM, 16)


def _refuse_above(layer: int, sizes: list[Tensor], limit: float, bits: int) -> None:
    if not all(size.max() <= limit for size in sizes):
        raise InputError(
            f"attention in layer {layer} has values too large for the {bits}-bit KV cache; "
            "use --kv-bits 32"
        )
