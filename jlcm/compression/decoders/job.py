"""Compressing a language model from its checkpoint to a folder, resumably."""

import shutil
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from jlcm.checkpoints.checkpoint import Checkpoint
from jlcm.compression.arithmetic import compute_device, fast_dtype
from jlcm.compression.decoders import cost
from jlcm.compression.decoders.blocks import BlockFitter
from jlcm.compression.decoders.calibration_text import calibration_windows, is_data_free
from jlcm.compression.decoders.distillation import Gains, apply_gains, distil, distillation_windows
from jlcm.compression.decoders.paper import SamplingCalibrator
from jlcm.compression.decoders.self_written import (
    Writer,
    writes_cheaply,
    writing_bytes,
    writing_weights,
)
from jlcm.compression.decoders.sequential import Calibrator
from jlcm.compression.decoders.survey import Survey, run_survey
from jlcm.compression.decoders.windows import Windows
from jlcm.compression.efforts import EFFORTS, Effort
from jlcm.compression.settings import Settings
from jlcm.planning.allocation import Budget, allocate
from jlcm.planning.decoder_budget import typical_sensitivity
from jlcm.planning.planner import Plan
from jlcm.planning.units import format_size
from jlcm.progress import say, track
from jlcm.storage.atomic import require_space, require_vacant, staged_bytes, staged_folder
from jlcm.storage.folder import DECODER
from jlcm.storage.journal import Journal, holds_result
from jlcm.storage.manifest import digest, format_of
from jlcm.storage.record import Record

# The user's text is mixed with the model's own, so that the result holds on other kinds of text.
_GIVEN_PER_WRITTEN = 3


@dataclass
class DecoderJob:
    checkpoint: Checkpoint
    budget: Budget
    plan: Plan
    settings: Settings
    calibration: Any  # None asks the model to write its own text, and "none" for no data.

    def __post_init__(self) -> None:
        self.config, self.device = self.checkpoint.config, compute_device(self.settings.compute)
        self.data_free = is_data_free(self.calibration)
        self.effort = self._choose_effort()
        self.given, self.written_tokens = self._choose_text()

    def _choose_effort(self) -> Effort:
        if self.data_free or not self.settings.method.alternates:  # The paper does not distil.
            return replace(EFFORTS[self.settings.effort], distillation_tokens=0)
        return cost.affordable(self.settings.effort, self.config, self.device)

    def _choose_text(self) -> tuple[Windows | None, int]:
        """The user's text, if any, and how many tokens the model is to write."""
        if self.data_free:
            return None, 0
        if self.calibration is None:
            return None, self.effort.tokens
        given = calibration_windows(self.calibration, self.checkpoint)
        # A run that streams must not hold the whole model just to write.
        if not (self.effort.distillation_tokens and writes_cheaply(self.config, self.device)):
            return given.spread(self.effort.tokens), 0
        given = given.spread(self.effort.tokens * _GIVEN_PER_WRITTEN // (_GIVEN_PER_WRITTEN + 1))
        return given, len(given) // _GIVEN_PER_WRITTEN * given.tokens.shape[1]

    @cached_property
    def record(self) -> Record:
        source = "none" if self.data_free else "self-written" if self.given is None else "given"
        settings = asdict(self.settings) | {"calibration": source}
        inputs = {
            "version": version("jlcm"),
            "checkpoint": self.checkpoint.fingerprint(),
            "text": None if self.given is None else self.given.tokens.tolist(),
            "written": self.written_tokens,
            "settings": settings | asdict(self.effort),
            "plan": self.plan.as_dict(),
            "matrices": [asdict(matrix) for matrix in self.budget.matrices],
        }
        compressed = {matrix.name for matrix in self.budget.matrices}
        matrices = (name for name, shape in self.config.shapes().items() if len(shape) > 1)
        return Record(
            self.checkpoint.name,
            self.config.parameters,
            self.plan.alpha,
            settings,
            self.plan.as_dict(),
            dense={name: "skipped by pattern" for name in matrices if name not in compressed},
            fingerprint=digest(inputs),
        )

    @torch.no_grad()
    def write(self, output: Path) -> None:
        if format_of(output) and holds_result(output, self.record.fingerprint):
            say(f"{output} already holds this result")
            return
        require_vacant(output)
        self._announce(output)
        with staged_folder(output, resumable=True) as folder:
            if holds_result(folder, self.record.fingerprint):  # Killed just before the rename.
                shutil.rmtree(folder / Journal.WORK, ignore_errors=True)
                return
            journal = Journal(folder, self.record)
            windows = self._text(journal)
            self._fit_parts(journal, windows)
            gains = {} if windows is None else self._distil(journal, windows)
            journal.finish(DECODER, self.checkpoint.assets, partial(apply_gains, gains=gains))

    def _announce(self, output: Path) -> None:
        """Refuse a job that this computer cannot finish, and say how long it will take."""
        config, effort = self.config, None if self.data_free else self.effort
        disk, held = 2 * self.plan.weight_bytes, 0
        if effort is not None:
            states = effort.survey_tokens * config.layers * config.hidden_size
            disk = max(disk, states * fast_dtype(self.device).itemsize)
        require_space(output, disk - staged_bytes(output))
        if self.written_tokens:
            held = writing_bytes(config, self.device)
        if self.effort.distillation_tokens:
            held = max(held, cost.distillation_bytes(config, self.effort, self.device))
        memory = f"up to {format_size(held)} of memory" if held else "one block in memory at a time"
        seconds = cost.expected_seconds(config, effort, self.written_tokens, self.device)
        duration = cost.format_duration(seconds)
        if effort is not None and self.settings.method.learns:
            duration += f" and then {self.settings.method.steps:,} gradient steps a layer"
        say(f"compressing at α = {self.plan.alpha:g}: expect about {duration}, with {memory}")

    def _text(self, journal: Journal) -> Windows | None:
        def write() -> dict[str, torch.Tensor]:
            config, device, seed = self.config, self.device, self.settings.seed
            weights = writing_weights(config, self.checkpoint, self.budget, device)
            assets = self.checkpoint.assets
            windows = Writer(config, weights, assets, self.written_tokens, device, seed).write()
            return {"tokens": windows.tokens, "real": windows.real}

        if not self.written_tokens:
            return self.given
        written = Windows(**journal.memo("text", write))
        return written if self.given is None else self.given.followed_by(written)

    def _fit_parts(self, journal: Journal, windows: Windows | None) -> None:
        config, parts = self.config, len(self.config.parts())
        if journal.finished == parts:
            return
        survey, calibrator = Survey(typical_sensitivity(config, self.budget)), None
        if windows is not None:
            windows = windows.spread(self.effort.calibration_tokens)
            survey = self._survey(journal, windows.spread(self.effort.survey_tokens))
            kind = SamplingCalibrator if self.settings.method.learns else Calibrator
            calibrator = kind(config, windows, survey.position_weights, self.device)
        layouts = allocate(self.budget, self.plan.alpha, survey.sensitivity)
        fitter = BlockFitter(
            config,
            self.checkpoint,
            layouts,
            journal.record,
            self.device,
            self.effort.rounds,
            calibrator,
            survey,
            self.settings.method,
        )
        for part in track(range(journal.finished if calibrator else 0), "catching up"):
            fitter.replay(part, journal.read_part(part))
        for part in track(range(journal.finished, parts), "compressing"):
            journal.add_part(fitter.fit(part))

    def _survey(self, journal: Journal, windows: Windows) -> Survey:
        def run() -> dict[str, torch.Tensor]:
            scratch, seed = journal.scratch(), self.settings.seed
            row_scales = all(matrix.scale_per_row for matrix in self.budget.matrices)
            row_feedback = row_scales and self.settings.method.alternates
            return run_survey(
                self.config, self.checkpoint, windows, self.device, scratch, seed, row_feedback
            ).tensors()

        return Survey.from_tensors(journal.memo("survey", run), self.device)

    def _distil(self, journal: Journal, windows: Windows) -> Gains:
        if not self.effort.distillation_tokens:
            return {}
        parts = map(journal.read_part, range(journal.finished))
        return distil(
            self.config,
            self.checkpoint,
            {name: weight for part in parts for name, weight in part.items()},
            distillation_windows(windows, self.effort, self.settings.seed),
            self.device,
            journal.recall("distillation"),
            partial(journal.keep, "distillation"),
        )
