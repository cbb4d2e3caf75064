"""Image classifiers, text encoders and UNets, built by transformers' and diffusers' own classes.

A config chooses among those classes by name. It never brings code of its own.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from jlcm.assets import CONFIG, TOKENIZER, TOKENIZER_CONFIG, parse_json
from jlcm.checkpoints.files import (
    MAX_TOKENIZER_BYTES,
    PREPROCESSOR,
    names_in,
    shard_names,
    weight_entries,
)
from jlcm.checkpoints.stores import shard_tensors
from jlcm.errors import InputError, cause_of
from jlcm.networks.architectures import UNETS, class_name, family_of
from jlcm.text import read_object

EXAMPLE_TOKENS = 128
_PROMPT_TOKENS = 77  # What Stable Diffusion's text encoder gives its UNet.
_MOST_LAYERS = 1024
_DEPTHS = ("num_hidden_layers", "n_layers", "depths", "layers_per_block")
# Settings through which transformers would fetch code, and those that hold the user's paths.
_UNWANTED = re.compile(r"auto_map|custom_pipelines|.*_implementation.*|.*(_path|_file|_dir)")


def _cleaned(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {k: _cleaned(x) for k, x in value.items() if not _UNWANTED.fullmatch(k)}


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
        name = library.models.auto.modeling_auto.MODEL_MAPPING_NAMES.get(raw.get("model_type"), "")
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
        return kind(kind.config_class.from_dict(_cleaned(raw))).float().eval()


def read_assets(folder: Path, raw: dict[str, Any]) -> dict[str, bytes]:
    _class_of(raw)  # Refuse a checkpoint that needs its own code, before that fact is dropped.
    assets = {CONFIG: json.dumps(_cleaned(raw), indent=1).encode()}
    for name in (PREPROCESSOR, TOKENIZER_CONFIG, TOKENIZER):
        if (folder / name).exists():
            settings = read_object(folder / name, MAX_TOKENIZER_BYTES)
            assets[name] = json.dumps(
                settings if name == TOKENIZER else _cleaned(settings)
            ).encode()
    return assets


def load_pretrained(folder: Path, raw: dict[str, Any]) -> nn.Module:
    kind = _class_of(raw)
    options: dict[str, Any] = {"local_files_only": True, "output_loading_info": True}
    shards = shard_names(folder, weight_entries(names_in(folder)))
    with _explained(folder):
        if class_name(raw) not in UNETS:
            options["config"] = kind.config_class.from_dict(_cleaned(raw))
        try:
            model, report = kind.from_pretrained(str(folder), **options)
        except Exception:
            for name in shards:  # The libraries seldom say which file is at fault, or why.
                shard_tensors(folder / name)
            raise
    # A bare encoder's pooler is often left out, and nothing reads it then.
    if missing := sorted(name for name in report["missing_keys"] if not name.startswith("pooler.")):
        raise InputError(f"{folder} lacks {missing[0]}; download all of its files again")
    return model.float().eval()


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


def example_for(
    model: Any, assets: Mapping[str, bytes], tokens: int | None = None
) -> dict[str, Tensor] | None:
    """Inputs for one image or `tokens` of text, or None if the config is of no known family."""
    family, random = family_of(parse_json(assets, CONFIG)), torch.Generator().manual_seed(0)
    if family is None:
        return None
    config = model.config
    if family == "encoder":
        limit = longest_text(config)
        if tokens is not None and not 1 <= tokens <= limit:
            raise InputError(
                f"this encoder reads 1 to {limit} tokens; give --context in that range"
            )
        length = tokens or min(EXAMPLE_TOKENS, limit)
        ids = torch.randint(config.vocab_size, (1, length), generator=random)
        # Some padding, or a tracer might conclude that there never is any.
        mask = torch.arange(length)[None] < length - length // 8
        return {"input_ids": ids, "attention_mask": mask.long()}
    if family == "classifier":
        from jlcm.networks.images import pixel_shape

        return {"pixel_values": torch.randn(1, *pixel_shape(assets), generator=random)}
    size = config.sample_size or 64
    shape = (1, config.in_channels, *((size, size) if isinstance(size, int) else size))
    example = {"sample": torch.randn(shape, generator=random), "timestep": torch.tensor([500.0])}
    if width := config.get("encoder_hid_dim") or config.get("cross_attention_dim"):
        shape = (1, tokens or _PROMPT_TOKENS, width if isinstance(width, int) else width[0])
        example["encoder_hidden_states"] = torch.randn(shape, generator=random)
    return example


def longest_text(config: Any) -> int:
    """RoBERTa and MPNet count positions from past their padding token."""
    offset = 2 if config.model_type in ("roberta", "xlm-roberta", "camembert", "mpnet") else 0
    return config.max_position_embeddings - offset
