"""Calibration text that the model writes itself, so that the user needs no data set."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from random import Random

import torch
from torch import Tensor
from torch.nn import functional

from jlcm.assets import stop_ids
from jlcm.compression.arithmetic import FastOps, draw, fast_dtype
from jlcm.compression.available_memory import OVERHEAD, usable_memory
from jlcm.compression.decoders.blocks import BlockFitter
from jlcm.compression.decoders.primer import Primer
from jlcm.compression.decoders.prompts import ENGLISH, OWN_SHARE, Prompter, spoken_languages
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.state import all_states
from jlcm.decoder.torch_ops import Cache
from jlcm.errors import InputError
from jlcm.palette.palette import Palette, Weight
from jlcm.planning.budget import Budget
from jlcm.planning.units import format_size
from jlcm.progress import say, track
from jlcm.storage.record import Record
from jlcm.tokenizing.rows import in_vocabulary

# Up to this size the original writes, if memory holds it. Otherwise a packed copy does.
LARGEST_DENSE_WRITER = 2 * 10**9
_CACHE_BYTES = 4 << 30
_LENGTH, _PACKED_LENGTH = 256, 128
_PACKED_BITS = 4
_LEAST_SEQUENCES, _MOST_SEQUENCES = 16, 128
_LOGIT_BYTES = 16  # For each token of the vocabulary, while one is drawn.
# Left alone, a model writes few rare tokens and seldom has to copy one, unlike in real text. So
# what is fitted is written hot, and now and then echoes a run of its earlier tokens.
_TEMPERATURE = 1.1
_ECHO_EVERY, _ECHO_LENGTHS = 20, range(4, 10)


@dataclass
class _WritingOps(FastOps):
    """Leaves palettes packed, where `FastOps` would keep them expanded."""

    def multiply(self, name: str, x: Tensor) -> Tensor:
        weight = self.weights[f"{name}.weight"]
        return weight.linear(x) if isinstance(weight, Palette) else super().multiply(name, x)


@dataclass(frozen=True)
class Writing:
    """Who writes how much. A row is one sequence of one batch."""

    packed: bool  # Whether a quick data-free copy writes, and not the original.
    batches: int
    sequences: int
    length: int
    held_out_rows: int  # The last ones, which have prompts of their own.
    memory: int
    primer_rows: int  # That are fitted too, and need no writing.

    @property
    def rows(self) -> int:
        return self.batches * self.sequences

    @property
    def fitted_rows(self) -> int:
        return self.rows - self.held_out_rows


def _sizes(config: DecoderConfig, packed: bool, device: torch.device) -> tuple[int, int, int]:
    """A sequence's length, the bytes that each one takes, and those that are held anyway."""
    length = min(_PACKED_LENGTH if packed else _LENGTH, config.max_context)
    states, item = all_states(config, length, length), fast_dtype(device).itemsize
    state = sum(state.items * (item if state.is_cache else 4) for state in states)
    weights = config.parameters * _PACKED_BITS // 8
    if not packed:  # The table is also kept as it was stored.
        weights = config.parameters * fast_dtype(device).itemsize
        weights += 4 * config.vocab_size * config.hidden_size
    return length, state + _LOGIT_BYTES * config.vocab_size, weights + OVERHEAD


def _least_memory(config: DecoderConfig, packed: bool, device: torch.device) -> int:
    _, each, held = _sizes(config, packed, device)
    return held + min(_LEAST_SEQUENCES * each, max(each, _CACHE_BYTES))


def writes_cheaply(config: DecoderConfig, device: torch.device) -> bool:
    """Whether the original can write from memory, which takes minutes and not hours."""
    fits = _least_memory(config, False, device) <= usable_memory(device)
    return fits and config.parameters <= LARGEST_DENSE_WRITER


def plan_writing(
    config: DecoderConfig, tokens: int, held_out: int, primer: Primer, device: torch.device
) -> Writing:
    """The quickest way to have `tokens` and `held_out` more, within this computer's memory."""
    packed, usable = not writes_cheaply(config, device), usable_memory(device)
    if (least := _least_memory(config, packed, device)) > usable:
        raise InputError(
            f"writing calibration text needs about {format_size(least)} of memory, not "
            f"{format_size(usable)}; give a text with --calibration, which needs far less"
        )
    length, each, held = _sizes(config, packed, device)
    primed = len(primer.rows(length, int(tokens * (1 - OWN_SHARE)) // length))
    tokens -= primed * length
    wanted = -(-(tokens + held_out) // length)
    most = max(1, min(_MOST_SEQUENCES, min(_CACHE_BYTES, usable - held) // each))
    # Every step of a packed writer expands the whole model, so it writes at most two batches.
    batches = min(-(-wanted // most), 2 if packed else wanted)
    sequences = min(most, -(-wanted // batches))
    rows = batches * sequences
    held_out_rows = min(rows - 1, -(-rows * held_out // (tokens + held_out)))
    memory = held + sequences * each
    return Writing(packed, batches, sequences, length, held_out_rows, memory, primed)


def writing_weights(
    config: DecoderConfig,
    weights: Mapping[str, Tensor],
    budget: Budget,
    writing: Writing,
    device: torch.device,
) -> dict[str, Weight]:
    """The weights that write the text, each held once."""
    if not writing.packed:
        multiplied = {matrix.name for matrix in budget.matrices} - set(config.parts()[0])
        types = {name: fast_dtype(device) if name in multiplied else None for name in weights}
        return {name: weights[name].to(device, dtype) for name, dtype in types.items()}
    fitter = BlockFitter(config, weights, budget.uniform(_PACKED_BITS), Record("", 0, 0), device)
    parts = track(range(len(config.parts())), "packing a copy to write with")
    return {name: w.to(device) for part in parts for name, w in fitter.fit(part).items()}


class Writer:
    """Samples text in batches. A text that ends is followed by a new prompt."""

    def __init__(
        self,
        config: DecoderConfig,
        weights: Mapping[str, Weight],
        assets: Mapping[str, bytes],
        writing: Writing,
        primer: Primer,
        device: torch.device,
        seed: int,
    ) -> None:
        self._ops, self._device = _WritingOps(config, weights), device
        self._random = torch.Generator().manual_seed(seed)
        self._echoes = Random(seed)
        self._stops = set(stop_ids(assets))
        self._sequences, self._length = writing.sequences, writing.length
        tokenizer, self.languages = primer.tokenizer, {}
        if tokenizer is not None:
            self.languages = spoken_languages(tokenizer, self._surprise, config.max_context)
        prompter = Prompter(tokenizer, self.languages, config.vocab_size, self._random)
        primed = writing.primer_rows if ENGLISH in self.languages else 0
        rows = writing.fitted_rows + writing.primer_rows
        self._primer = primer.rows(writing.length, primed)
        self._fitted_rows = rows - primed
        fitted, other = prompter.prompts(False, self._fitted_rows / rows), prompter.prompts(True)
        self._prompts = [fitted] * self._fitted_rows + [other] * writing.held_out_rows

    def _surprise(self, text: list[int]) -> float:
        ops, config = self._ops, self._ops.config
        tokens = torch.tensor(in_vocabulary(text, config.vocab_size), device=self._device)
        logits = forward.head(ops, config, forward.trunk(ops, config, tokens[None, :-1]))[0]
        return float(functional.cross_entropy(logits.float(), tokens[1:], reduction="sum"))

    def _echo(self, row: list[int]) -> list[int]:
        length = self._echoes.choice(_ECHO_LENGTHS)
        if len(row) <= length or self._echoes.randrange(_ECHO_EVERY):
            return []
        return row[self._echoes.randrange(1, len(row) - length + 1) :][:length]

    def _advance(self, batch: list[list[int]], first: int, position: int) -> None:
        ops, config = self._ops, self._ops.config
        last = torch.tensor([[row[position]] for row in batch], device=self._device)
        logits = forward.head(ops, config, forward.trunk(ops, config, last))[:, 0].float()
        logits[: max(0, self._fitted_rows - first)] /= _TEMPERATURE
        tokens = draw(logits.softmax(-1), self._random).flatten().tolist()
        for number, (row, token) in enumerate(zip(batch, tokens, strict=True), first):
            if len(row) > position + 1:
                continue
            row.append(token)
            if token in self._stops:
                row += next(self._prompts[number])
            elif number < self._fitted_rows:
                row += self._echo(row)

    def write(self) -> dict[str, Tensor]:
        """The rows that are "fitted", with the primer's, and those "held out"."""
        if self.languages:
            say(f"the model speaks {', '.join(self.languages)}, and writes its own text")
        rows: list[list[int]] = []
        steps = product(range(0, len(self._prompts), self._sequences), range(self._length - 1))
        for first, position in track([*steps], "writing calibration text"):
            if position == 0:
                self._ops.cache = Cache()
                rows += map(next, self._prompts[first : first + self._sequences])
            self._advance(rows[first:], first, position)
        tokens = torch.tensor([*self._primer, *(row[: self._length] for row in rows)])
        fitted = len(self._primer) + self._fitted_rows
        return {"fitted": tokens[:fitted], "held out": tokens[fitted:]}
