"""The compressed folder: shards, a manifest, and the model's config and tokenizer."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from jlcm.assets import parse_config
from jlcm.decoder.language_model import LanguageModel
from jlcm.errors import InputError
from jlcm.palette.layers import install, to_matrix, weights_of
from jlcm.palette.palette import Palette, Weight
from jlcm.storage import manifest as manifests
from jlcm.storage.atomic import require_space, staged_folder
from jlcm.storage.record import Record
from jlcm.storage.shards import Index, flatten, read_shards, shard_name, write_shard

DECODER, MODULE = "decoder", "module"


@dataclass(frozen=True)
class Contents:
    """What a folder holds, before they are put into a model."""

    kind: str
    weights: dict[str, Weight]
    assets: dict[str, bytes]
    record: Record


def record_of(model: Any) -> Record:
    record = getattr(model, "compression", None)
    if not isinstance(record, Record):
        raise InputError("this model is not compressed; pass what jlcm.compress or jlcm.load gave")
    return record


def tensor_bytes_of(model: nn.Module) -> int:
    """The bytes that the model's tensors take when stored, before file headers."""
    return sum(tensor.nbytes for tensor in flatten(weights_of(model))[0].values())


def seal(
    folder: Path, kind: str, index: Index, assets: Mapping[str, bytes], record: Record
) -> None:
    """Finish a folder whose shards are written."""
    for name, content in assets.items():
        (folder / name).write_bytes(content)
    body = {
        "kind": kind,
        "weight_bytes": sum((folder / name).stat().st_size for name in index.shards),
        "record": asdict(record),
        "assets": sorted(assets),
        **asdict(index),
    }
    files = [folder / name for name in (*index.shards, *assets)]
    manifests.write_manifest(folder, manifests.COMPRESSED, body, files)


def write_folder(model: nn.Module, output: Path) -> None:
    record = record_of(model)
    require_space(output, tensor_bytes_of(model))
    kind = DECODER if isinstance(model, LanguageModel) else MODULE
    with staged_folder(output) as folder:
        index = Index()
        weights = weights_of(model)
        parts = model.config.parts() if isinstance(model, LanguageModel) else [list(weights)]
        for number, names in enumerate(parts):
            index += write_shard(folder / shard_name(number), {n: weights[n] for n in names})
        seal(folder, kind, index, getattr(model, "jlcm_assets", {}), record)


def read_folder(folder: Path) -> Contents:
    manifest = manifests.read_manifest(folder, manifests.COMPRESSED)
    manifests.require_intact(folder, manifest)
    with manifests.reading(folder):
        index = Index(manifest["shards"], manifest["palettes"], manifest["aliases"])
        shards = [manifests.listed_path(folder, manifest, name) for name in index.shards]
        assets = {
            Path(name).name: manifests.listed_path(folder, manifest, name).read_bytes()
            for name in manifest["assets"]
        }
        record = Record(**manifest["record"])
        return Contents(manifest["kind"], read_shards(shards, index), assets, record)


def as_language_model(stored: Contents) -> LanguageModel:
    model = LanguageModel(parse_config(stored.assets), stored.weights, stored.assets)
    return remember(model, stored.record)


def remember(model: Any, record: Record) -> Any:
    model.compression = record
    return model.eval()


def fill(module: nn.Module, stored: Contents) -> nn.Module:
    """Put the stored weights into `module`, which is left as it was unless they all fit."""
    present = weights_of(module)
    for name in sorted(present.keys() | stored.weights.keys()):
        if name not in present or name not in stored.weights:
            side = "the module" if name in stored.weights else "the folder"
            raise InputError(f"{side} lacks {name}; pass the architecture that was compressed")
        if not _fits(module, name, present[name], stored.weights[name]):
            raise InputError(f"{name} has another shape; pass the architecture that was compressed")
    for name, weight in stored.weights.items():
        if isinstance(weight, Palette):
            install(module, name, weight)
        else:
            with torch.no_grad():
                present[name].copy_(weight)  # type: ignore[operator]
    module.jlcm_assets = stored.assets  # type: ignore[assignment]
    return remember(module, stored.record)


def _fits(module: nn.Module, name: str, present: Weight, stored: Weight) -> bool:
    if isinstance(present, Palette):
        return isinstance(stored, Palette) and present.shape == stored.shape
    if not isinstance(stored, Palette):
        return present.shape == stored.shape
    layer = module.get_submodule(name.rpartition(".")[0])
    return present.ndim > 1 and to_matrix(layer, present).shape == stored.shape
