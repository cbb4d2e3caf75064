"""A module with what is known of it: its name, its small files, and what its inputs look like."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from jlcm.assets import CONFIG, parse_json
from jlcm.checkpoints.source import read_config
from jlcm.errors import InputError
from jlcm.networks import pretrained
from jlcm.networks.architectures import family_of
from jlcm.networks.images import find_images, image_batches, preprocessor
from jlcm.text import read_documents
from jlcm.tokenizing.tokenizer import Tokenizer

_TEXT_BATCH = 16
_TEXTS = 2048  # Of a longer file, this many lines are taken, evenly spaced.
_TEXT_TOKENS = 256


@dataclass(frozen=True)
class Network:
    name: str
    module: nn.Module
    assets: dict[str, bytes]
    example: Any  # One call's inputs, or None.

    def batches(self, calibration: Any) -> Any:
        """`calibration` as batches of inputs. Files and texts need a Hugging Face model."""
        family = family_of(parse_json(self.assets, CONFIG))
        if isinstance(calibration, str | os.PathLike):
            path = Path(calibration).expanduser()
            if family == "classifier":
                return _images(path, self.assets)
            if family != "encoder":
                raise InputError(
                    f"{self.name} cannot be calibrated on a file; give 'none', or in Python "
                    "batches of its inputs"
                )
            calibration = [
                line
                for item in read_documents(path)
                for text in ([item] if isinstance(item, str) else [m["content"] for m in item])
                for line in text.splitlines()
            ]
        texts = isinstance(calibration, list | tuple) and all(type(x) is str for x in calibration)
        if family == "encoder" and texts:
            longest = min(_TEXT_TOKENS, pretrained.longest_text(self.module.config))
            return _text_batches(list(calibration), Tokenizer(self.assets), longest)
        return calibration


def open_network(
    source: Any, example: Any, tokens: int | None, weights: bool = True, name: str | None = None
) -> Network:
    """From a module or a folder. Without `weights`, a folder's config is enough."""
    if isinstance(source, Path):
        raw = read_config(source)
        assets = pretrained.read_assets(source, raw)
        module = pretrained.load_pretrained(source, raw) if weights else pretrained.build(assets)
        example = pretrained.example_for(module, assets, tokens) if example is None else example
        return Network(name or source.resolve().name, module, assets, example)
    if not isinstance(source, nn.Module):
        raise InputError(f"this {type(source).__name__} is no model; pass a torch module or a path")
    return Network(type(source).__name__, source, pretrained.assets_of(source), example)


def _images(folder: Path, assets: dict[str, bytes]) -> Iterator[Tensor]:
    paths = find_images(folder)
    # Only the first few hundred are read, and those should come from every subfolder.
    order = torch.randperm(len(paths), generator=torch.Generator().manual_seed(0))
    return image_batches([paths[i] for i in order], preprocessor(assets))


def _text_batches(texts: list[str], tokenizer: Tokenizer, longest: int) -> list[dict[str, Tensor]]:
    """Texts of similar length together, so that there is little padding, in a shuffled order."""
    texts = [text for text in texts if text.strip()]
    encoded = [
        tokenizer.encode(text[: 16 * longest]) for text in texts[:: len(texts) // _TEXTS + 1]
    ]
    rows = sorted((ids[:-1][: longest - 1] + ids[-1:] for ids in encoded), key=len)
    batches = []
    for start in range(0, len(rows), _TEXT_BATCH):
        ids = [torch.tensor(row) for row in rows[start : start + _TEXT_BATCH]]
        masks = [torch.ones_like(row) for row in ids]
        padded = (nn.utils.rnn.pad_sequence(x, batch_first=True) for x in (ids, masks))
        batches.append(dict(zip(("input_ids", "attention_mask"), padded, strict=True)))
    order = torch.randperm(len(batches), generator=torch.Generator().manual_seed(0))
    return [batches[i] for i in order]
