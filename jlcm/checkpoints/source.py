"""Finding a model and reading its config. Imports no torch, so that planning is quick."""

import difflib
import os
import re
from pathlib import Path
from typing import Any

from jlcm.assets import CONFIG
from jlcm.checkpoints import hub
from jlcm.checkpoints.files import (
    ADAPTER_CONFIG,
    MAX_CONFIG_BYTES,
    VOCABULARY_FILES,
    gguf_files,
    names_in,
    weight_entries,
)
from jlcm.checkpoints.gguf_config import gguf_config
from jlcm.checkpoints.gguf_header import is_gguf, read_header
from jlcm.decoder.config_reader import refuse_quantized
from jlcm.errors import InputError
from jlcm.text import read_object

_HUB_ID = re.compile(r"(?:https://huggingface\.co/)?(\w[\w.-]*/\w[\w.-]*)/?", re.ASCII)
_FILE_SUFFIXES = (".gguf", ".safetensors", ".bin", ".json", ".pt", ".pth")
_SOURCES = "give a Hugging Face folder, a GGUF file or a Hub id such as owner/name"


def locate(model: str | os.PathLike[str], weights: bool = True) -> Path:
    """The folder or GGUF file of a model. Without `weights`, a Hub id brings only its config."""
    given = os.fspath(model)
    if not given.strip():
        raise InputError(f"no model was named; {_SOURCES}")
    path = Path(os.path.expanduser(given))
    if os.path.exists(path):
        return _local(path)
    match = _HUB_ID.fullmatch(given)
    # "models/lama" is a slip if there is a folder called "models" here.
    if match and not os.path.isdir(path.parent) and path.suffix.lower() not in _FILE_SUFFIXES:
        folder = hub.download_config(match[1])
        if weights:
            read_config(folder)  # Refuse what cannot be used before fetching gigabytes of it.
            hub.download_weights(match[1], folder)
        return folder
    siblings = names_in(path.parent) if os.path.isdir(path.parent) else []
    nearest = difflib.get_close_matches(path.name, set(siblings) - {path.name}, n=1, cutoff=0.8)
    remedy = f"did you mean {path.with_name(nearest[0])}?" if nearest else _SOURCES
    raise InputError(f"{given} does not exist; {remedy}")


def _local(path: Path) -> Path:
    if not path.is_dir():
        if path.name == CONFIG:
            return path.parent
        if path.suffix.lower() != ".gguf" and not is_gguf(path):
            raise InputError(f"{path} is not a GGUF file; give the folder that holds {CONFIG}")
        return path
    names = names_in(path)
    if (path / "refs" / "main").is_file() and "snapshots" in names:
        snapshot = path / "snapshots" / (path / "refs" / "main").read_text().strip()
        return _local(snapshot) if snapshot.is_dir() else path
    models = [] if weight_entries(names) else gguf_files(names)
    if len(models) > 1:
        raise InputError(f"{path} holds several GGUF files; name one, such as {path / models[0]}")
    return path / models[0] if models else path


def read_config(path: Path) -> dict[str, Any]:
    """A folder's `config.json`, of any architecture, or its equivalent for a GGUF file."""
    if not path.is_dir():
        return gguf_config(read_header(path))
    names = names_in(path)
    if ADAPTER_CONFIG in names and (CONFIG not in names or not weight_entries(names)):
        base = read_object(path / ADAPTER_CONFIG, MAX_CONFIG_BYTES).get("base_model_name_or_path")
        raise InputError(
            f"{path} is a LoRA adapter, not a whole model; merge it into {base or 'its base'} "
            "with PEFT's merge_and_unload(), save that, and pass the merged folder"
        )
    if CONFIG not in names:
        if "params.json" in names:
            raise InputError(f"{path} is in its maker's own format; pass the Hugging Face version")
        raise InputError(f"{path} has no {CONFIG}; {_SOURCES}")
    raw = read_object(path / CONFIG, MAX_CONFIG_BYTES)
    refuse_quantized(raw)
    # The first GPTQ and AWQ tools kept their settings in a file of their own.
    for name, method in (("quantize_config.json", "gptq"), ("quant_config.json", "awq")):
        if name in names:
            refuse_quantized({"quantization_config": {"quant_method": method}})
    return raw


def has_tokenizer(path: Path) -> bool:
    if path.is_dir():
        return not set(VOCABULARY_FILES).isdisjoint(names_in(path))
    return read_header(path).vocabulary_size > 0


def has_weights(path: Path) -> bool:
    return bool(weight_entries(names_in(path)) if path.is_dir() else read_header(path).tensors)
