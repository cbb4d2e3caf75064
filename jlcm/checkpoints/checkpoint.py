"""A decoder's checkpoint, checked when it is opened and read one tensor at a time."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from jlcm.assets import parse_config
from jlcm.checkpoints import asset_reader, stores
from jlcm.checkpoints.files import ADAPTER_CONFIG
from jlcm.checkpoints.gguf_header import read_header
from jlcm.checkpoints.source import read_config
from jlcm.checkpoints.stores import Stored
from jlcm.decoder.config import EMBEDDING, DecoderConfig
from jlcm.decoder.config_reader import decoder_config
from jlcm.errors import InputError, warn

_TABLE, _HEAD = f"{EMBEDDING}.weight", "lm_head.weight"
# Older transformers saved these, and every version computes them afresh from the config.
_DERIVED = re.compile(r"rotary_emb\.(inv_freq|cos_cached|sin_cached)$")
_QUANTIZED = re.compile(r"\.(qweight|qzeros|absmax|SCB|weight_scale\w*|weight_packed)$")
_UNQUANTIZED = "pass the fp16 or bf16 model that it was made from"


class Checkpoint(Mapping[str, Tensor]):
    """The tensors of `config.shapes()`. Each look-up reads a fresh copy, in the stored dtype."""

    def __init__(self, name: str, assets: dict[str, bytes], tensors: dict[str, Stored]) -> None:
        self.name, self.assets, self._tensors = name, assets, tensors
        self.config = parse_config(assets)

    def __getitem__(self, name: str) -> Tensor:
        tensor = self._tensors[name].read()
        # The extremes show a NaN or an infinity, with no mask as large as the tensor.
        if not all(extreme.isfinite() for extreme in torch.aminmax(tensor)):
            raise InputError(f"{name} holds NaN or infinity; download or train the model again")
        return tensor

    def __contains__(self, name: object) -> bool:
        return name in self._tensors

    def __iter__(self) -> Iterator[str]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)

    def fingerprint(self) -> str:
        """A SHA-256 of the weights, config and tokenizer, wherever they are kept."""
        parts = [hashlib.sha256(self.assets[name]) for name in sorted(self.assets)]
        for path in dict.fromkeys(stored.file for stored in self._tensors.values() if stored.file):
            with path.open("rb") as file:
                parts.append(hashlib.file_digest(file, "sha256"))
        for stored in self._tensors.values():
            if stored.file is None:
                parts.append(hashlib.sha256(stored.read().view(torch.uint8).numpy().data))
        return hashlib.sha256(b"".join(part.digest() for part in parts)).hexdigest()


def open_checkpoint(source: Path | nn.Module) -> Checkpoint:
    """Open a folder or GGUF file that `locate` gave, or a transformers model in memory."""
    if isinstance(source, nn.Module):
        return _open_model(source)
    path = Path(source)
    raw = read_config(path)
    config = decoder_config(raw)
    if path.is_dir():
        name = _folder_name(path)
        raw, tensors = _matched(str(path), raw, stores.folder_tensors(path))
        if (path / ADAPTER_CONFIG).exists():
            warn(f"the LoRA adapter in {path} is not applied; merge it first if it is not merged")
        assets = asset_reader.folder_assets(path, raw)
    else:
        name, header = path.name.removesuffix(".gguf"), read_header(path)
        raw, tensors = _matched(str(path), raw, stores.gguf_tensors(header, config))
        assets = asset_reader.gguf_assets(header, raw)
    return Checkpoint(name, assets, tensors)


def _open_model(model: Any) -> Checkpoint:
    kind = type(model).__name__
    if not hasattr(getattr(model, "config", None), "to_dict"):
        raise InputError(f"{kind} is not a transformers model; pass one, or its folder")
    raw = model.config.to_dict()
    raw, tensors = _matched(kind, raw, stores.module_tensors(model))
    origin = str(model.config.name_or_path or "")
    name = _folder_name(Path(origin)) if origin else kind
    return Checkpoint(name, asset_reader.model_assets(model, raw), tensors)


def _folder_name(folder: Path) -> str:
    folder = folder.resolve()
    if folder.parent.name == "snapshots":  # The Hub cache: models--owner--name/snapshots/commit.
        return folder.parent.parent.name.rpartition("--")[2]
    return folder.name


def _matched(
    where: str, raw: dict[str, Any], stored: dict[str, Stored]
) -> tuple[dict[str, Any], dict[str, Stored]]:
    """The config as the weights make it, and exactly the tensors that it calls for."""
    config = decoder_config(raw)
    tensors = {name: entry for name, entry in stored.items() if not _DERIVED.search(name)}
    if "embed_tokens.weight" in tensors:  # Saved without its head, as a LlamaModel is.
        tensors = {name if name == _HEAD else f"model.{name}": x for name, x in tensors.items()}
    if config.tied and _HEAD in tensors:
        head = tensors[_HEAD]
        table = tensors.setdefault(_TABLE, head)
        if head is table or torch.equal(head.read(), table.read()):
            del tensors[_HEAD]
        else:
            warn(f"{where} says that its embeddings are tied, but {_HEAD} differs; keeping both")
            raw = raw | {"tie_word_embeddings": False}
            config = decoder_config(raw)
    _check(where, config, tensors)
    return raw, {name: tensors[name] for name in config.shapes()}


def _check(where: str, config: DecoderConfig, tensors: dict[str, Stored]) -> None:
    shapes = config.shapes()
    for name, stored in tensors.items():
        if ".lora_" in name:
            raise InputError(f"{where} has LoRA layers ({name}); call merge_and_unload() first")
        if _QUANTIZED.search(name) or (name in shapes and not stored.floating):
            raise InputError(f"{where} is already quantized ({name}); {_UNQUANTIZED}")
    if extra := [name for name in tensors if name not in shapes]:
        raise InputError(
            f"{where} has {_some(extra)}, which a {config.model_type} decoder of this config "
            "would drop; check that the config belongs to these weights"
        )
    if missing := [name for name in shapes if name not in tensors]:
        raise InputError(f"{where} lacks {_some(missing)}; download all of its files again")
    for name, shape in shapes.items():
        if tensors[name].shape != shape:
            raise InputError(
                f"{name} in {where} has the shape {tensors[name].shape}, but the config says "
                f"{shape}; check that the config belongs to these weights"
            )


def _some(names: list[str]) -> str:
    return repr(names[0]) + (f" and {len(names) - 1} more" if len(names) > 1 else "")
