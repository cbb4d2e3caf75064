"""The time and memory that compressing a language model will take, known before it starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps, fast, fast_dtype
from jlcm.compression.available_memory import OVERHEAD
from jlcm.compression.decoders.exam import ANSWER_TOKENS, PASSAGE_TOKENS
from jlcm.compression.decoders.self_written import Writing
from jlcm.compression.decoders.survey import rotated_heads
from jlcm.compression.decoders.text_plan import TextPlan
from jlcm.compression.decoders.windows import WINDOW
from jlcm.compression.efforts import Effort
from jlcm.compression.timing import SolverClock, noise, seconds_of, speeds
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.layers import Attention
from jlcm.decoder.torch_ops import Cache
from jlcm.storage.sizes import budget_bytes

_HEAD_ROWS = 8192  # Of the vocabulary, on which a step of writing is timed.
_EXPANDING = 15  # Element-wise passes that take as long as unpacking a palette.
_STORING = 100  # And as long as journalling, hashing and writing a byte of the result.


def _multiplied(config: DecoderConfig) -> int:
    """The weights that take part in products. The others are only looked up, and stay packed."""
    tied = config.vocab_size * config.hidden_size * config.tied
    return tied + sum(linear.rows * linear.columns for linear in config.linears.values())


def calibration_bytes(config: DecoderConfig, effort: Effort) -> int:
    """For each token and both models: the residual stream, old and new, and a layer's input."""
    token = 2 * 4 * (3 * config.hidden_size + config.widest)
    return effort.calibration_tokens * token + 4 * 6 * config.widest**2 + OVERHEAD


def distillation_bytes(config: DecoderConfig, effort: Effort, device: torch.device) -> int:
    """Distillation is the one step that cannot stream: gradients cross every block."""
    item = fast_dtype(device).itemsize
    activations = 4 * WINDOW * config.layers * (14 * config.hidden_size + 6 * config.widest)
    teacher = (4 + item) * effort.distillation_tokens * config.hidden_size
    return item * _multiplied(config) + activations + teacher + OVERHEAD


@dataclass
class DecoderClock:
    """Seconds for each step, from timings of the first block and counts of the other work.

    The numbers of element-wise passes were fitted to profiles.
    """

    config: DecoderConfig
    weights: Mapping[str, Tensor]
    solver: SolverClock

    def total(self, effort: Effort | None, text: TextPlan, expands: bool) -> float:
        """No effort means no data. A run that `expands` holds the whole model as floats."""
        stored = budget_bytes(self.config.parameters, self.solver.alpha)
        storing = self.solver.passes(_STORING * stored)
        if effort is None:
            return storing + self.data_free()
        return (
            storing
            + (self.writing(text.writing) if text.writing else 0)
            + self.survey(effort.survey_tokens)
            + self.calibration(effort.calibration_tokens)
            + self.solving(effort.rounds)
            + self.comparison(text.held_out_tokens, 2 if effort.distillation_tokens else 1)
            + self.distillation(effort.distillation_tokens)
            + self.comparison(PASSAGE_TOKENS if text.held_out is None else 0, 1)
            + self.answering(expands)
        )

    def data_free(self) -> float:
        return self._reading + self.solver.data_free(self.solver.budget.matrices)

    def writing(self, writing: Writing) -> float:
        config, device, ops = self.config, self.solver.device, self._first_block()
        ops.cache = Cache()
        for attention in config.bodies(Attention)[:1]:  # As it is halfway through.
            shape = (writing.sequences, attention.kv_heads, writing.length // 2, attention.head_dim)
            ops.cache.extend(attention.layer, *[fast(torch.zeros(shape, device=device))] * 2)
        stream, head = self._stream(writing.sequences, 1), fast(self._stream(1, _HEAD_ROWS).x[0])
        step = seconds_of(lambda: forward.block(ops, config, 0, stream), device) * self._blocks
        product = seconds_of(lambda: fast(stream.x) @ head.T, device)
        step += product * config.vocab_size / _HEAD_ROWS
        step += self.solver.passes(8 * writing.sequences * config.vocab_size)
        step += self.solver.passes(_multiplied(config) / 4)  # From memory, not the cache.
        if writing.packed:
            step += self.solver.passes(_EXPANDING * _multiplied(config))
        return writing.batches * writing.length * step + (
            self.data_free() if writing.packed else self._reading
        )

    def survey(self, tokens: int) -> float:
        config, product = self.config, speeds(self.solver.device).fast
        sets = [(group[0].columns, sum(x.rows for x in group)) for group in config.input_sets()]
        token = 3.3 * self._forward + 2 * self._head
        token += self.solver.passes(12 * config.vocab_size + 5 * sum(map(sum, sets)))
        hessians = sum(
            1.5 * tokens * columns**2 * product + self.solver.factoring(columns)
            for columns, _ in sets
        )
        return (
            tokens * token
            + hessians
            + 2 * self._reading
            + self.solver.passes(15 * config.parameters)
        )

    def calibration(self, tokens: int) -> float:
        config, product = self.config, speeds(self.solver.device).fast
        widths = [group[0].columns for group in config.input_sets()]
        products = 2 * sum(width**2 for width in widths) + sum(
            math.prod((x.rows, x.columns))
            for x in map(config.linears.__getitem__, config.residual_writers)
        )
        token = 2 * self._forward + products * product + self.solver.passes(6 * sum(widths))
        return tokens * token + self._reading + self.solver.passes(_EXPANDING * _multiplied(config))

    def solving(self, rounds: int) -> float:
        config, solver = self.config, self.solver
        heads = {f"{name}.weight": width for name, width in rotated_heads(config).items()}
        width = max(heads.values(), default=0)
        tables = {f"{x.name}.weight" for x in config.tables() if x.name != config.head}
        matrices = [m for m in solver.budget.matrices if m.name not in tables]
        return (
            solver.data_free([m for m in solver.budget.matrices if m.name in tables])
            + solver.calibrated([m for m in matrices if m.name in heads], rounds, width)
            + solver.calibrated([m for m in matrices if m.name not in heads], rounds)
            + sum(solver.factoring(group[0].columns) for group in config.input_sets())
        )

    def comparison(self, tokens: int, students: int) -> float:
        config = self.config
        head = config.vocab_size * config.hidden_size * speeds(self.solver.device).exact
        token = (1 + students) * self._forward
        token += students * (2 * head + self.solver.passes(20 * config.vocab_size))
        expanding = students * self.solver.passes(_EXPANDING * _multiplied(config))
        return tokens * token + self._reading + expanding if tokens else 0

    def answering(self, expands: bool) -> float:
        weights = _multiplied(self.config)
        preparing = self._reading + self.solver.passes(_EXPANDING * weights)
        step = self.solver.passes(2 * weights)
        return ANSWER_TOKENS * step + preparing * (1 if expands else ANSWER_TOKENS)

    def distillation(self, tokens: int) -> float:
        config = self.config
        token = 3.4 * self._forward + 3 * self._head + self.solver.passes(15 * config.vocab_size)
        preparing = self._reading + self.solver.passes(_EXPANDING * _multiplied(config))
        return tokens * token + preparing if tokens else 0

    @property
    def _head(self) -> float:
        return self.config.vocab_size * self.config.hidden_size * speeds(self.solver.device).fast

    def _size(self, layer: int) -> int:
        return sum(map(math.prod, self.config.block_shapes(layer).values()))

    @cached_property
    def _blocks(self) -> float:
        """How many of the first block would make them all."""
        return sum(map(self._size, range(self.config.layers))) / self._size(0)

    def _first_block(self) -> FastOps:
        return FastOps(self.config, {x: self.weights[x] for x in self.config.block_shapes(0)})

    def _stream(self, batch: int, tokens: int) -> forward.Stream[Tensor]:
        widths = forward.Stream(self.config.hidden_size, forward.carried_widths(self.config, 0))
        return widths.map(lambda width: noise(batch, tokens, width).to(self.solver.device))

    @cached_property
    def _reading(self) -> float:
        """For the whole checkpoint."""
        seconds = seconds_of(self._first_block, self.solver.device)
        return seconds * self.config.parameters / self._size(0)

    @cached_property
    def _forward(self) -> float:
        """For one token, through all the blocks."""
        ops, tokens = self._first_block(), min(WINDOW, self.config.max_context)
        stream, first = self._stream(1, tokens), self._stream(1, 1)
        forward.block(ops, self.config, 0, first)  # It converts the weights.
        seconds = seconds_of(lambda: forward.block(ops, self.config, 0, stream), self.solver.device)
        return seconds * self._blocks / tokens
