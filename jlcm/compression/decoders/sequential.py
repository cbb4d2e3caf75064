"""Calibrating a decoder in sequence, so that each layer repairs the error before it.

The calibration text flows through the original and the compressed model side by side. When it
reaches a linear layer, that layer is fitted to what has arrived, and the flow goes on through it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps
from jlcm.compression.decoders.windows import Windows
from jlcm.compression.solvers.statistics import Statistics
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.forward import Stream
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

    def _both(self, operation: str, *arguments: object) -> Flow:
        """The operation of each model, on its own side of those arguments that are flows."""

        def flow(batch: int) -> Pair:
            pairs = [x(batch) if callable(x) else (x, x) for x in arguments]
            sides = zip((self.original, self.compressed), *pairs, strict=True)
            return Pair(*(getattr(ops, operation)(*values) for ops, *values in sides))

        return flow

    embed = partialmethod(_both, "embed")
    positions = partialmethod(_both, "positions")
    norm = partialmethod(_both, "norm")
    attend = partialmethod(_both, "attend")
    convolve = partialmethod(_both, "convolve")
    recur = partialmethod(_both, "recur")
    gate = partialmethod(_both, "gate")
    scale = partialmethod(_both, "scale")
    cap = partialmethod(_both, "cap")
    columns = partialmethod(_both, "columns")

    def add(self, x: Flow, y: Flow) -> Flow:
        return self.calibrator.advance(self._both("add", x, y))

    def project(self, names: Sequence[str], x: Flow) -> list[Flow]:
        pairs = self.calibrator.hold(x)
        if self.fit is not None:
            self.fit(names, self.calibrator.gather(names, pairs, self.original))
        return [self._both("linear", name, pairs.__getitem__) for name in names]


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
        self._carried: dict[str, list[Pair]] = {}

    def hold(self, flow: Flow) -> list[Pair]:
        pairs = map(flow, range(len(self.batches)))
        return [Pair(*(x.to(self.device) for x in pair)) for pair in pairs]

    def advance(self, flow: Flow) -> Flow:
        self.residual = self.hold(flow)
        return self.residual.__getitem__

    def gather(self, names: Sequence[str], inputs: Sequence[Pair], original: FastOps) -> Statistics:
        linear = self.config.linears[names[0]]
        statistics = Statistics(linear.columns, self.device)
        weights = self.position_weights[linear.name] * self.windows.real
        # A layer that writes to the residual stream can also cancel the error already in it.
        writes = linear.name in self.config.residual_writers
        # The error that a narrowing layer inherits takes less work to follow at its outputs.
        narrows = len(names) == 1 and (2 - writes) * linear.rows <= linear.columns
        for number, (batch, x) in enumerate(zip(self.batches, inputs, strict=True)):
            error = torch.sub(*self.residual[number]) if writes else None
            if narrows:
                inherited = original.multiply(linear.name, torch.sub(*x))
                error = inherited if error is None else error + inherited
            statistics.add(
                x.compressed.flatten(0, 1),
                None if narrows else x.original.flatten(0, 1),
                weights[batch].flatten().to(self.device),
                None if error is None else error.flatten(0, 1),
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
        ops: Any = _PairedOps(FastOps(config, original), FastOps(config, compressed), self, fit)
        if part > config.layers:
            if not config.tied:
                forward.head(ops, config, self.residual.__getitem__)
            return
        if part == 0:
            tokens = [
                Pair(*[self.windows.tokens[batch].to(self.device)] * 2) for batch in self.batches
            ]
            stream = forward.embed(ops, config, tokens.__getitem__)
        else:
            carried = {name: pairs.__getitem__ for name, pairs in self._carried.items()}
            stream = forward.block(
                ops, config, part - 1, Stream(self.residual.__getitem__, carried)
            )
        self.advance(stream.x)
        self._carried = {name: self.hold(flow) for name, flow in stream.carried.items()}
