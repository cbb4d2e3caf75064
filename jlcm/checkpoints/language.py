"""Whether what a user gave is a model that writes text. Needs no torch."""

from pathlib import Path
from typing import Any

from jlcm.checkpoints.files import SENTENCE_MODULES
from jlcm.checkpoints.source import read_config
from jlcm.decoder.config_reader import decoder_config
from jlcm.errors import InputError

# Where torch.compile, DataParallel and its kin, and PEFT keep the model that they wrap.
_WRAPPED = {
    "OptimizedModule": "_orig_mod",
    "DataParallel": "module",
    "DistributedDataParallel": "module",
    "FullyShardedDataParallel": "module",
    "PeftModel": "base_model",
    "BaseTuner": "model",
}


def read_decoder_config(path: Path) -> dict[str, Any]:
    """`read_config`, refusing all but a supported language model."""
    raw = read_config(path)
    decoder_config(raw)
    if (path / SENTENCE_MODULES).exists():
        raise InputError(
            f"{path} is a sentence-transformers embedding model (it has modules.json), whose "
            "pooling would be lost; use one built on an encoder, or a model that generates text"
        )
    return raw


def foreign_code(raw: dict[str, Any]) -> str | None:
    """A class that `auto_map` names in place of the model's architecture."""
    classes = raw["auto_map"] if isinstance(raw.get("auto_map"), dict) else {}
    name = str(classes.get("AutoModelForCausalLM", ""))
    return None if name.rpartition(".")[2] in str(raw.get("architectures")) else name


def unwrapped(model: Any) -> Any:
    for base in type(model).__mro__:
        if (inner := getattr(model, _WRAPPED.get(base.__name__, ""), None)) is not None:
            return unwrapped(inner)
    return model
