"""The block loop: a decoder's parts are read, fitted and handed on one at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import torch
from torch import Tensor

from jlcm.compression.decoders.data_free import guess_energies
from jlcm.compression.decoders.paper import SamplingCalibrator, reordered_block, response_of
from jlcm.compression.decoders.sensitivity import Survey
from jlcm.compression.decoders.sequential import Calibrator
from jlcm.compression.method import Method
from jlcm.compression.solvers.grids import fit_exactly
from jlcm.compression.solvers.layer import describe_inputs, fit_matrix, rounded_to_fp16
from jlcm.compression.solvers.statistics import Statistics
from jlcm.decoder.config import EMBEDDING, DecoderConfig
from jlcm.palette.layout import Layout
from jlcm.palette.palette import Weight
from jlcm.storage.record import Record


@dataclass
class BlockFitter:
    config: DecoderConfig
    weights: Mapping[str, Tensor]
    layouts: Mapping[str, Layout]  # A matrix that is not here stays dense.
    record: Record
    device: torch.device
    rounds: int = 0
    calibrator: Calibrator | None = None
    survey: Survey = field(default_factory=Survey)
    method: Method = field(default_factory=Method)

    def _read(self, part: int) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The part's tensors, and the order of those whose rows have moved."""
        tensors = self.config.part_of(self.weights, part)
        if self.method.reorder and 0 < part <= self.config.layers:
            return reordered_block(self.config, part - 1, tensors, self.method)
        return tensors, {}

    def replay(self, part: int, compressed: Mapping[str, Weight]) -> None:
        """Move the calibration text through a part that an earlier run finished."""
        if self.calibrator is not None:
            self.calibrator.run(part, self._read(part)[0], compressed)

    def fit(self, part: int) -> dict[str, Weight]:
        original, orders = self._read(part)
        compressed: dict[str, Weight] = {
            name: rounded_to_fp16(name, tensor)
            for name, tensor in original.items()
            if name not in self.layouts
        }

        guessed = cache(partial(guess_energies, self.config, part, original, self.weights))
        tables = [table.name for table in self.config.tables()]

        def fit_layers(layers: Sequence[str], statistics: Statistics | None) -> None:
            names = [f"{layer}.weight" for layer in layers if f"{layer}.weight" in self.layouts]
            if not names:
                return
            matrices = [original[name].to(self.device) for name in names]
            known = statistics or guessed()[layers[0]]
            inputs = describe_inputs(matrices, self.layouts[names[0]], known, self.method)
            # Norms and gates would pass on a stream's mean whole, and shrink the rest again.
            inputs = replace(inputs, unshrunk=True)
            if isinstance(self.calibrator, SamplingCalibrator) and layers[0] not in tables:
                inputs = replace(inputs, samples=self.calibrator.samples)
            for name, matrix in zip(names, matrices, strict=True):
                layout = self.layouts[name]
                response = response_of(self.config, name, original, self.device)
                grams = self.survey.grams.get(name)
                if grams is not None and name in orders:
                    grams = grams[orders[name]]
                fitted = fit_exactly(matrix, layout, self.method) or fit_matrix(
                    name, matrix, layout, inputs, self.rounds, self.method, response, grams
                )
                compressed[name] = fitted.palette
                self.record.errors[name] = fitted.error
                self.record.histograms[name] = fitted.histogram

        for table in tables if part == 0 else ():
            # No flow reaches a tied head in time.
            fit_layers([table], self.survey.tied if table == EMBEDDING else None)
        if self.calibrator is not None:
            self.calibrator.run(part, original, compressed, fit_layers)
        else:
            for group in self.config.input_sets():
                if f"{group[0].name}.weight" in original:
                    fit_layers([linear.name for linear in group], None)
        return {name: compressed[name] for name in original}
