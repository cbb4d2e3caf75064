"""The small files that travel with a model's weights, held as a mapping of names to bytes."""

import json
from collections.abc import Mapping
from typing import Any

from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.config_reader import decoder_config
from jlcm.errors import InputError

CONFIG = "config.json"
GENERATION_CONFIG = "generation_config.json"
TOKENIZER = "tokenizer.json"
TOKENIZER_CONFIG = "tokenizer_config.json"
CHAT_TEMPLATE = "chat_template.jinja"


def parse_json(assets: Mapping[str, bytes], name: str) -> dict[str, Any]:
    """The object in an asset, or an empty one if there is no such asset."""
    try:
        value = json.loads(assets.get(name, b"{}"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}); download it again") from error
    if not isinstance(value, dict):
        raise InputError(f"{name} is not a JSON object; download it again")
    return value


def dump_json(value: Mapping[str, Any]) -> bytes:
    return (json.dumps(value, indent=2, default=str) + "\n").encode()


def parse_config(assets: Mapping[str, bytes]) -> DecoderConfig:
    return decoder_config(parse_json(assets, CONFIG))


def end_ids(assets: Mapping[str, bytes], name: str) -> list[int]:
    """The `eos_token_id` of one of the configs."""
    given = parse_json(assets, name).get("eos_token_id")
    ids = [] if given is None else given if isinstance(given, list) else [given]
    if not all(type(token) is int for token in ids):
        raise InputError(f"eos_token_id in {name} is {given!r}; make it an id or a list of ids")
    return [token for token in ids if token >= 0]  # Early Llama conversions say -1.


def stop_ids(assets: Mapping[str, bytes]) -> list[int]:
    """The tokens that end an answer. Reading a checkpoint gathers them in its generation config."""
    return end_ids(assets, GENERATION_CONFIG) or end_ids(assets, CONFIG)
