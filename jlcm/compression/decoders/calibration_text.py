"""From what the user passes as `calibration` to windows of tokens."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from jlcm.assets import TOKENIZER
from jlcm.checkpoints.checkpoint import Checkpoint
from jlcm.compression.decoders.windows import WINDOW, Windows, cut_windows
from jlcm.errors import InputError, warn
from jlcm.text import read_documents
from jlcm.tokenizing.tokenizer import Tokenizer

_SHORT_TOKENS = 2048
_MAX_CHARACTERS = 8 << 20  # Tokenised at most: many times what the highest effort reads.


def is_data_free(calibration: Any) -> bool:
    return isinstance(calibration, str) and calibration.lower() == "none"


def calibration_windows(calibration: Any, checkpoint: Checkpoint) -> Windows:
    """`calibration` is a file, or an iterable of texts, conversations or batches of token ids."""
    if isinstance(calibration, str | os.PathLike):
        documents = read_documents(Path(calibration).expanduser())
        calibration = documents[:: 1 + sum(len(str(x)) for x in documents) // _MAX_CHARACTERS]
    elif isinstance(calibration, torch.Tensor | Mapping):
        calibration = [calibration]
    elif not isinstance(calibration, Iterable):
        raise InputError("calibration is a file, texts or batches of token ids, or 'none'")
    reader = _SampleReader(checkpoint.assets)
    samples = [sample for item in calibration for sample in reader.samples(item) if sample]
    if not samples:
        raise InputError("the calibration data holds no tokens; give some text, or 'none'")
    config = checkpoint.config
    if any(min(sample) < 0 or max(sample) >= config.vocab_size for sample in samples):
        raise InputError(
            f"the calibration data has token ids outside the model's {config.vocab_size}; "
            "use the model's own tokenizer"
        )
    opening = reader.tokenizer.encode("")[:1] if TOKENIZER in checkpoint.assets else []
    windows = cut_windows(samples, min(WINDOW, config.max_context), opening)
    if windows.count < _SHORT_TOKENS:
        warn(
            f"the calibration text is short ({windows.count} tokens); give at least "
            f"{_SHORT_TOKENS:,}, or give none and the model will write its own"
        )
    return windows


class _SampleReader:
    def __init__(self, assets: Mapping[str, bytes]) -> None:
        self._assets = assets

    @cached_property
    def tokenizer(self) -> Tokenizer:
        return Tokenizer(self._assets)

    def samples(self, item: Any) -> Iterator[list[int]]:
        if isinstance(item, str):
            yield self.tokenizer.encode_document(item[:_MAX_CHARACTERS])
        elif isinstance(item, Mapping):
            key = next((k for k in ("input_ids", "text", "messages") if k in item), None)
            if key is None:
                raise InputError("a calibration item needs input_ids, text or messages")
            if key == "input_ids":
                yield from _token_rows(item[key], item.get("attention_mask"))
            else:
                yield from self.samples(item[key])
        elif isinstance(item, Sequence) and item and isinstance(item[0], Mapping):
            yield self.tokenizer.encode_document(item)
        elif isinstance(item, Sequence) and item and isinstance(item[0], str):
            for text in item:
                yield from self.samples(text)
        elif isinstance(item, Sequence) and item and getattr(item[0], "ndim", 0) > 0:
            yield from _token_rows(item[0], None)  # (input_ids, ...) from a DataLoader.
        else:
            yield from _token_rows(item, None)


def _token_rows(ids: Any, mask: Any) -> list[list[int]]:
    try:
        rows = torch.atleast_2d(torch.as_tensor(ids))
    except (TypeError, ValueError, RuntimeError):
        rows = None
    if rows is None or rows.ndim > 2 or (rows.is_floating_point() and rows.numel()):
        raise InputError("a language model is calibrated on texts or integer token ids")
    kept = torch.ones_like(rows) if mask is None else torch.as_tensor(mask).view_as(rows)
    return [row[keep.bool()].tolist() for row, keep in zip(rows, kept, strict=True)]
