"""Calibration text that the model writes itself, so that the user needs no data set."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, product

import torch
from torch import Tensor

from jlcm.assets import TOKENIZER, stop_ids
from jlcm.compression.arithmetic import FastOps, draw, fast_dtype
from jlcm.compression.decoders import cost
from jlcm.compression.decoders.blocks import BlockFitter
from jlcm.compression.decoders.windows import Windows, pad_windows
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.torch_ops import Cache
from jlcm.palette.palette import Palette, Weight
from jlcm.planning.allocation import Budget
from jlcm.progress import track
from jlcm.storage.record import Record
from jlcm.tokenizing.tokenizer import Tokenizer

# Up to this size the original writes, from memory. Above it, a packed copy does.
LARGEST_DENSE_WRITER = 2 * 10**9
_CACHE_BYTES = 2 << 30
_LENGTH, _PACKED_LENGTH = 256, 128
_PACKED_BITS = 4
_MOST_SEQUENCES = 128
_TEMPERATURE = 0.9
_PROMPTED_PER_FREE = 2  # A free text starts from a random token, and so may be about anything.

_TOPICS = (
    "volcanoes", "the Roman Empire", "cooking rice", "a job interview", "prime numbers",
    "football", "the human heart", "a lost dog", "electric cars", "jazz", "saving money",
    "the Moon", "sorting a list in Python", "a trip to Japan", "elections", "rainforests",
    "learning Spanish", "a famous painter", "vaccines", "fractions", "an old castle",
    "the internet", "a birthday party",
)  # fmt: skip
_HELD_OUT_TOPICS = ("bees", "chess", "building a bridge", "the Nile", "sleep", "a used bicycle")
_REQUESTS = (
    "Tell me about {}.",
    "Write a short story about {}.",
    "Give me three tips on {}.",
    "What do people often get wrong about {}?",
    "Write an email to a friend about {}.",
    "Explain {} to a child, step by step.",
    "Ask one question about {}, then answer it.",
)
_OPENINGS = (
    "The history of {}",
    "In 1987, a book about {}",
    "Question: What is known about {}?\nAnswer:",
    "Yesterday I was thinking about {} when",
    "A new report on {}",
    '"I know nothing about {}," she said.',
    "# Notes on {}\n\n```python\n",
)


@dataclass
class _WritingOps(FastOps):
    """Leaves palettes packed, where `FastOps` would keep them expanded."""

    def multiply(self, name: str, x: Tensor) -> Tensor:
        weight = self.weights[f"{name}.weight"]
        return weight.linear(x) if isinstance(weight, Palette) else super().multiply(name, x)


def _prompts(
    config: DecoderConfig,
    assets: Mapping[str, bytes],
    topics: Sequence[str],
    random: torch.Generator,
) -> Iterator[list[int]]:
    """Endless openings: requests in the chat format if there is one, prose, code and free text."""

    def free(count: int) -> list[int]:
        return torch.randint(config.vocab_size, (count,), generator=random).tolist()

    if TOKENIZER not in assets:
        while True:
            yield free(2)
    tokenizer = Tokenizer(assets)
    prompts = [tokenizer.encode(text.format(topic)) for text, topic in product(_OPENINGS, topics)]
    if tokenizer.chat_template is not None:
        prompts += [
            tokenizer.encode_sample(text.format(topic))
            for text, topic in product(_REQUESTS, topics)
        ]
    opening = tokenizer.encode("")[:1]
    prompts += [opening + free(1) for _ in range(len(prompts) // _PROMPTED_PER_FREE)]
    for number in cycle(torch.randperm(len(prompts), generator=random).tolist()):
        yield [min(token, config.vocab_size - 1) for token in prompts[number]]


def _writes_packed(config: DecoderConfig) -> bool:
    return config.parameters > LARGEST_DENSE_WRITER


def _batch_shape(config: DecoderConfig, tokens: int, device: torch.device) -> tuple[int, int, int]:
    """Batches, sequences in each, and their length, within `_CACHE_BYTES` of KV cache."""
    packed = _writes_packed(config)
    length = min(_PACKED_LENGTH if packed else _LENGTH, config.max_context)
    per_token = 2 * config.layers * config.kv_heads * config.head_dim * fast_dtype(device).itemsize
    wanted = -(-tokens // length)
    most = max(1, min(_MOST_SEQUENCES, _CACHE_BYTES // (per_token * length)))
    # Every step of a packed writer expands the whole model, so it writes at most two batches.
    batches = min(-(-wanted // most), 2 if packed else wanted)
    return batches, min(most, -(-wanted // batches)), length


def writes_cheaply(config: DecoderConfig, device: torch.device) -> bool:
    """Whether the original can write from memory, which takes minutes and not hours."""
    return not _writes_packed(config) and writing_bytes(config, device) <= cost.total_memory(device)


def writing_bytes(config: DecoderConfig, device: torch.device) -> int:
    """The most memory that writing takes: the weights, the cache, and torch itself."""
    each = _PACKED_BITS / 8 if _writes_packed(config) else 2 + fast_dtype(device).itemsize
    return int(each * config.parameters) + _CACHE_BYTES + (1 << 30)


def writing_weights(
    config: DecoderConfig, weights: Mapping[str, Tensor], budget: Budget, device: torch.device
) -> dict[str, Weight]:
    """The weights that write the text: the original's, or a quick data-free copy."""
    if not _writes_packed(config):
        return dict(weights)
    fitter = BlockFitter(config, weights, budget.uniform(_PACKED_BITS), Record("", 0, 0), device)
    parts = track(range(len(config.parts())), "packing a copy to write with")
    return {name: w.to(device) for part in parts for name, w in fitter.fit(part).items()}


class Writer:
    """Samples about `tokens` tokens, in batches. A text that ends is followed by a new prompt.

    With `held_out` tokens, its last `held_out_rows` rows come on top, from prompts of their own.
    """

    def __init__(
        self,
        config: DecoderConfig,
        weights: Mapping[str, Weight],
        assets: Mapping[str, bytes],
        tokens: int,
        device: torch.device,
        seed: int,
        held_out: int = 0,
    ) -> None:
        self._ops, self._device = _WritingOps(config, weights), device
        self._random = torch.Generator().manual_seed(seed)
        self._stops = set(stop_ids(assets))
        batches, self._sequences, self._length = _batch_shape(config, tokens + held_out, device)
        rows = batches * self._sequences
        self.held_out_rows = min(rows - 1, -(-rows * held_out // (tokens + held_out)))
        fitted, other = (
            _prompts(config, assets, x, self._random) for x in (_TOPICS, _HELD_OUT_TOPICS)
        )
        self._prompts = [fitted] * (rows - self.held_out_rows) + [other] * self.held_out_rows
        self._rows: list[list[int]] = []
        self.steps = [*range(self._length - 1)] * batches  # The position that each step reads.

    def advance(self, position: int) -> None:
        ops, config = self._ops, self._ops.config
        if position == 0:
            ops.cache = Cache(capacity=self._length)
            self._rows += map(next, self._prompts[len(self._rows) :][: self._sequences])
        batch = self._rows[-self._sequences :]
        prompts = self._prompts[len(self._rows) - self._sequences : len(self._rows)]
        x = forward.embed(ops, torch.tensor([[row[position]] for row in batch])).to(self._device)
        for layer in range(config.layers):
            x = forward.block(ops, config, layer, x)
        chances = (forward.head(ops, config, x)[:, 0].float() / _TEMPERATURE).softmax(-1)
        tokens = draw(chances, self._random).flatten().tolist()
        for row, token, own in zip(batch, tokens, prompts, strict=True):
            if len(row) == position + 1:
                row += [token, *next(own)] if token in self._stops else [token]

    def write(self) -> Windows:
        for position in track(self.steps, "writing calibration text"):
            self.advance(position)
        return pad_windows([row[: self._length] for row in self._rows])
