"""Pretrained networks, built by transformers' and diffusers' own classes.

A config chooses among those classes by name. It never brings code of its own.
"""

import inspect
import json
import re
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from jlcm.assets import CONFIG, parse_json
from jlcm.checkpoints.files import (
    MAX_TOKENIZER_BYTES,
    PREPROCESSOR,
    PROCESSOR,
    TOKENIZER_FILES,
    names_in,
    shard_names,
    weight_entries,
)
from jlcm.checkpoints.stores import shard_tensors
from jlcm.errors import InputError, cause_of
from jlcm.networks.architectures import UNETS, class_name, has_task
from jlcm.networks.sentence_folder import head_assets
from jlcm.networks.sentences import attach_head
from jlcm.networks.texts import with_tokenizer_file
from jlcm.text import read_bytes, read_object

_TRAINING_ONLY = ("masked_spec_embed", "mask_token")  # They stand in for hidden inputs.
_MOST_LAYERS = 1024
_DEPTHS = ("num_hidden_layers", "n_layers", "depths", "layers_per_block")
# Settings through which transformers would fetch code, and those that hold the user's paths.
_UNWANTED = re.compile(r"auto_map|custom_pipelines|.*_implementation.*|.*(_path|_file|_dir)")


def _cleaned(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kept = {key: x for key, x in value.items() if not _UNWANTED.fullmatch(key)}
    return {key: x if key == "label2id" else _cleaned(x) for key, x in kept.items()}


def _class_of(raw: dict[str, Any]) -> Any:
    name = class_name(raw)
    for key in _DEPTHS:
        depths = raw[key] if isinstance(raw.get(key), list) else [raw.get(key)]
        if sum(n for n in depths if isinstance(n, int)) > _MOST_LAYERS:
            raise InputError(f"{key} is over the limit of {_MOST_LAYERS}; mend {CONFIG}")
    if "AutoModel" in str(raw.get("auto_map")):
        raise InputError("the checkpoint needs its own code (auto_map), which jlcm never runs")
    try:
        library = import_module("diffusers" if name in UNETS else "transformers")
    except ImportError:
        raise InputError("a UNet needs diffusers; run `pip install diffusers`") from None
    if not name:
        base = library.models.auto.modeling_auto.MODEL_MAPPING_NAMES.get(raw.get("model_type"), "")
        name = base if isinstance(base, str) else base[0]
    found = getattr(library, name, None)
    if name in UNETS or (isinstance(found, type) and issubclass(found, library.PreTrainedModel)):
        return found
    raise InputError(
        f"transformers has no usable model class {name!r}; upgrade it, or mend {CONFIG}"
    )


@contextmanager
def _explained(what: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"{what} needs another library ({cause_of(error)}); install it") from error
    except Exception as error:  # The two libraries raise every kind.
        cause = cause_of(error)
        raise InputError(f"{what} cannot be loaded ({cause}); download it again") from error


def build(assets: Mapping[str, bytes]) -> nn.Module:
    """The architecture that the config among `assets` describes, with random weights."""
    raw = parse_json(assets, CONFIG)
    kind = _class_of(raw)
    with _explained(CONFIG), torch.random.fork_rng(devices=[]):
        if class_name(raw) in UNETS:
            return kind.from_config(raw).eval()
        model = kind(kind.config_class.from_dict(_cleaned(raw)))
        attach_head(model, assets)
    return model.float().eval()


def read_assets(folder: Path, raw: dict[str, Any]) -> dict[str, bytes]:
    kind = _class_of(raw)  # Refuse a checkpoint that needs its own code, before that is dropped.
    assets = head_assets(folder)
    if assets and has_task(kind.__name__):  # sentence-transformers leaves that head out.
        raw = raw | {"architectures": [_class_of(raw | {"architectures": []}).__name__]}
    assets[CONFIG] = json.dumps(_cleaned(raw), indent=1).encode()
    for name in sorted({PREPROCESSOR, PROCESSOR, *TOKENIZER_FILES} & set(names_in(folder))):
        if name.endswith(".json"):
            settings = read_object(folder / name, MAX_TOKENIZER_BYTES)
            is_settings = name.endswith("_config.json")
            assets[name] = json.dumps(_cleaned(settings) if is_settings else settings).encode()
        else:
            assets[name] = read_bytes(folder / name, MAX_TOKENIZER_BYTES)
    if "input_ids" not in inspect.signature(kind.forward).parameters:
        return assets
    return with_tokenizer_file(assets)


def load_pretrained(folder: Path, assets: Mapping[str, bytes]) -> nn.Module:
    """`assets` are what `read_assets` found there."""
    raw = parse_json(assets, CONFIG)
    kind = _class_of(raw)
    options: dict[str, Any] = {"local_files_only": True, "output_loading_info": True}
    shards = shard_names(folder, weight_entries(names_in(folder)))
    with _explained(folder), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # For what the checkpoint leaves out, so that a rerun finds the same.
        if class_name(raw) not in UNETS:
            options["config"] = kind.config_class.from_dict(raw)
        try:
            model, report = kind.from_pretrained(str(folder), **options)
        except Exception:
            for name in shards:  # The libraries seldom say which file is at fault, or why.
                shard_tensors(folder / name)
            raise
        attach_head(model, assets, folder)
    for name in sorted(report["missing_keys"]):
        if name.endswith(_TRAINING_ONLY):
            nn.init.zeros_(model.get_parameter(name))
        elif not name.startswith("pooler."):  # A bare encoder's is often left out, and never read.
            raise InputError(f"{folder} lacks {name}; download all of its files again")
    return model.float().eval()


def settle_weights(model: nn.Module, stored: Container[str] | None = None) -> None:
    """Compute once each weight that is parametrised, as by weight norm, so that it can be packed.

    With `stored`, only those that are among these names.
    """
    for path, layer in list(model.named_modules()):
        for name in list(layer.parametrizations if parametrize.is_parametrized(layer) else ()):
            if stored is None or f"{path}.{name}" in stored:
                with torch.enable_grad():  # Otherwise the result is a buffer.
                    parametrize.remove_parametrizations(layer, name)


def assets_of(model: Any) -> dict[str, bytes]:
    """The config of a model in memory, if its class is one that `build` can find again."""
    kind = type(model)
    library = kind.__module__.partition(".")[0]
    if library == "diffusers" and kind.__name__ in UNETS:
        raw = json.loads(model.to_json_string())
    elif library == "transformers" and hasattr(model, "save_pretrained"):
        raw = json.loads(model.config.to_json_string()) | {"architectures": [kind.__name__]}
    else:
        return {}
    return {CONFIG: json.dumps(_cleaned(raw), indent=1).encode()}
