"""A checkpoint's own tokenizer, image processor and feature extractor, and what each gives."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import Tensor, nn

from jlcm.checkpoints.files import PREPROCESSOR, PROCESSOR
from jlcm.errors import InputError, cause_of

Inputs = dict[str, Tensor]


def load_processor(assets: Mapping[str, bytes], loader: str, what: str, **options: Any) -> Any:
    """`loader` is a class of transformers. It sees the assets, and none of a checkpoint's code."""
    import transformers

    with TemporaryDirectory() as scratch:
        for name, content in assets.items():
            Path(scratch, name).write_bytes(content)
        try:
            return getattr(transformers, loader).from_pretrained(
                scratch, local_files_only=True, trust_remote_code=False, **options
            )
        except Exception as error:  # transformers raises every kind.
            cause = cause_of(error).replace(scratch, "the checkpoint")
            raise InputError(f"{what} cannot be used ({cause}); mend it") from error


def has_preprocessor(assets: Mapping[str, bytes]) -> bool:
    return PREPROCESSOR in assets or PROCESSOR in assets


def load_preprocessor(assets: Mapping[str, bytes], loader: str, **options: Any) -> Any:
    if not has_preprocessor(assets):
        raise InputError(f"the model has no {PREPROCESSOR}; add it to the checkpoint")
    return load_processor(assets, loader, PREPROCESSOR, **options)


def parameters_of(model: nn.Module) -> list[str]:
    return list(inspect.signature(model.forward).parameters)


def taken_by(model: nn.Module, given: Mapping[str, Any]) -> Inputs:
    """The tensors among `given` that the model takes, in the order of its parameters."""
    found = {name: given.get(name) for name in parameters_of(model)}
    return {
        name: x.float() if x.is_floating_point() else x
        for name, x in found.items()
        if isinstance(x, Tensor)
    }
