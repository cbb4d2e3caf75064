"""Calibrating a decoder in sequence, so that each layer repairs the error before it.

The calibration text flows through the original and the compressed model side by side. When it
reaches a linear layer, that layer is fitted to what has arrived, and the flow goes on through it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps
from jlcm.compression.decoders.windows import Windows
from jlcm.compression.solvers.statistics import Statistics
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.palette.palette import Weight


class Pair(NamedTuple):
    original: Tensor
    compressed: Tensor


# A value of the decoder: the pair for a given batch. Most are computed on demand, so that only
# a layer's input and the residual stream are ever held for the whole text.
Flow = Callable[[int], Pair]
Fit = Callable[[Sequence[str], Statistics], None]


@dataclass
class _PairedOps:
    original: FastOps
    compressed: FastOps
    calibrator: "Calibrator"
    fit: Fit | None

    def _both(self, operation: str, *arguments: object, flows: Sequence[Flow]) -> Flow:
        def flow(batch: int) -> Pair:
            sides = zip(*(flow(batch) for flow in flows), strict=True)
            models = (self.original, self.compressed)
            return Pair(
                *(
                    getattr(ops, operation)(*arguments, *values)
                    for ops, values in zip(models, sides, strict=True)
                )
            )

        return flow

    def embed(self, name: str, tokens: Flow) -> Flow:
        return self._both("embed", name, flows=[tokens])

    def norm(self, name: str, x: Flow) -> Flow:
        return self._both("norm", name, flows=[x])

    def attend(self, layer: int, q: Flow, k: Flow, v: Flow) -> Flow:
        return self._both("attend", layer, flows=[q, k, v])

    def gate(self, gate: Flow, up: Flow) -> Flow:
        return self._both("gate", flows=[gate, up])

    def add(self, x: Flow, y: Flow) -> Flow:
        return self.calibrator.advance(self._both("add", flows=[x, y]))

    def project(self, names: Sequence[str], x: Flow) -> list[Flow]:
        pairs = [x(batch) for batch in range(len(self.calibrator.batches))]
        if self.fit is not None:
            self.fit(names, self.calibrator.gather(names, pairs))
        return [self._both("linear", name, flows=[pairs.__getitem__]) for name in names]


class Calibrator:
    """Both models' residual streams, moved forward one part of `config.parts()` at a time."""

    def __init__(
        self,
        config: DecoderConfig,
        windows: Windows,
        position_weights: Mapping[str, Tensor],
        device: torch.device,
    ) -> None:
        self.config, self.windows, self.device = config, windows, device
        self.position_weights = position_weights
        self.batches = list(windows.slices())
        self.residual: list[Pair] = []

    def advance(self, flow: Flow) -> Flow:
        pairs = map(flow, range(len(self.batches)))
        self.residual = [Pair(*(x.to(self.device) for x in pair)) for pair in pairs]
        return self.residual.__getitem__

    def gather(self, names: Sequence[str], inputs: Sequence[Pair]) -> Statistics:
        statistics = Statistics(inputs[0].original.shape[-1], self.device)
        weights = self.position_weights[names[0]] * self.windows.real
        # A layer that writes to the residual stream can also cancel the error already in it.
        writes = names[0].endswith(("o_proj", "down_proj"))
        for batch, x, residual in zip(self.batches, inputs, self.residual, strict=True):
            statistics.add(
                x.compressed.flatten(0, 1),
                x.original.flatten(0, 1),
                weights[batch].flatten().to(self.device),
                (residual.original - residual.compressed).flatten(0, 1) if writes else None,
            )
        return statistics

    def run(
        self,
        part: int,
        original: Mapping[str, Weight],
        compressed: Mapping[str, Weight],
        fit: Fit | None = None,
    ) -> None:
        """Go through a part. `fit` adds its palettes to `compressed`, unless they are all there."""
        config = self.config
        ops = _PairedOps(FastOps(config, original), FastOps(config, compressed), self, fit)
        if part == 0:
            tokens = [Pair(*[self.windows.tokens[batch]] * 2) for batch in self.batches]
            self.advance(forward.embed(ops, tokens.__getitem__))
        elif part <= config.layers:
            forward.block(ops, config, part - 1, self.residual.__getitem__)
        elif not config.tied:
            forward.head(ops, config, self.residual.__getitem__)
