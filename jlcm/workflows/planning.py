"""From what the user names to the planner's view of it. A language model needs no torch."""

import os
from pathlib import Path
from typing import Any

from jlcm.assets import CONFIG
from jlcm.checkpoints.foreign import refuse_diffusers_part
from jlcm.checkpoints.language import read_decoder_config, unwrapped
from jlcm.checkpoints.source import has_tokenizer, has_weights, hub_address, locate, read_config
from jlcm.compression.method import Method
from jlcm.decoder.config_reader import decoder_config
from jlcm.decoder.families import families
from jlcm.errors import InputError
from jlcm.networks.architectures import family_of
from jlcm.planning.decoders import decoder_subject
from jlcm.planning.patterns import Patterns
from jlcm.planning.planner import Subject
from jlcm.planning.request import Request
from jlcm.storage.manifest import format_of


def locate_original(model: str | os.PathLike[str], weights: bool = True) -> Path:
    """`locate`, refusing jlcm's own folders, whose configs would let them pass for checkpoints."""
    path = locate(model, weights)
    if format_of(path) is not None:
        raise InputError(f"{path} is already compressed; give the model that it was made from")
    return path


def is_decoder(source: Any) -> bool:
    """Whether a located checkpoint, or a module, takes the path of language models."""
    if isinstance(source, Path):
        if family_of(raw := read_config(source)) is not None:
            return False
        refuse_diffusers_part(raw)
        return True
    source = unwrapped(source)
    generates = any(base.__name__.endswith("ForCausalLM") for base in type(source).__mro__)
    family = families().get(getattr(getattr(source, "config", None), "model_type", ""))
    return generates and family is not None and family.first_release


def name_of(model: Any) -> str | None:
    """What to call a model that was given as a path or a Hub id."""
    if not isinstance(model, str | os.PathLike):
        return None
    if address := hub_address(model):
        return address.name
    path = Path(model).expanduser()
    path = path.parent if path.name == CONFIG else path
    return (path.resolve() if path.is_dir() else path).name.removesuffix(".gguf")


def subject_from_config(
    path: Path, name: str | None, request: Request, patterns: Patterns, layout: str
) -> Subject:
    """A located language model, whose weights need not be there."""
    config = decoder_config(read_decoder_config(path))
    # A lone config stands for a real model, which has a tokenizer.
    tokenizer = has_tokenizer(path) or not has_weights(path)
    return decoder_subject(name or path.name, config, tokenizer, request, patterns, layout)


def subject_of(model: Any, request: Request, example: Any) -> Subject:
    """Any model, as the default method would compress it."""
    path = locate_original(model, weights=False) if isinstance(model, str | os.PathLike) else None
    if not is_decoder(path or model):
        from jlcm.workflows.modules import network_subject
        from jlcm.workflows.networks import open_network

        network = open_network(path or model, example, request.context, False, name_of(model))
        return network_subject(network, request)
    if path is not None:
        return subject_from_config(path, name_of(model), request, Patterns(), Method.layout)
    model = unwrapped(model)
    config = decoder_config(model.config.to_dict())
    return decoder_subject(type(model).__name__, config, True, request, Patterns(), Method.layout)
