"""The Hugging Face config that a GGUF file's metadata stands for."""

from typing import Any

import numpy as np

from jlcm.checkpoints.gguf_header import Array, Header
from jlcm.checkpoints.gguf_values import precision_of, read_rows
from jlcm.checkpoints.tying import same_but_for_rounding
from jlcm.decoder.config_reader import decoder_config, find_family
from jlcm.decoder.families import families
from jlcm.decoder.reading.family import Family, Gguf
from jlcm.decoder.reading.gguf import Metadata, usual_config
from jlcm.errors import InputError

_LONGEST_LIST = 1024  # A setting has at most an item for each layer.
_SAMPLED_ROWS = 16


def gguf_family(header: Header) -> tuple[Family, Gguf]:
    architecture = header.metadata.get("general.architecture")
    known = {x.gguf.architecture: (x, x.gguf) for x in families().values() if x.gguf}
    if header.metadata.get("general.type") == "adapter":
        raise InputError(
            f"{header.path} is a LoRA adapter, not a whole model; merge it into its base with "
            "llama-export-lora, and pass the merged file"
        )
    if architecture not in known:
        experts = bool(header.metadata.get(f"{architecture}.expert_count"))
        raise InputError(
            f"{header.path} has the architecture {architecture!r}, "
            f"{'a mixture of experts, ' * experts}which is not supported; "
            f"use one of {', '.join(known)}"
        )
    return known[architecture]


def gguf_config(header: Header) -> dict[str, Any]:
    (family, spelling), metadata = gguf_family(header), _metadata(header)
    if metadata.take("pooling_type"):
        raise InputError(
            f"{header.path} is an embedding model (it sets pooling_type), and cannot write text; "
            "use a model that generates text"
        )
    embedding = header.tensors.get("token_embd.weight")
    raw = usual_config(metadata) | _token_ids(header.metadata)
    raw["model_type"], raw["tie_word_embeddings"] = family.model_type, _seems_tied(header)
    raw["vocab_size"] = embedding.shape[0] if embedding else header.vocabulary_size
    try:
        raw = spelling.config(metadata, raw)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{header.path} has damaged settings ({error}); convert it again"
        ) from error
    decoder_config(raw)  # It has the better names for what is not supported.
    metadata.refuse_unread(strict=not family.first_release)
    return raw | {"architectures": [f"{find_family(raw).class_stem}ForCausalLM"]}


def _metadata(header: Header) -> Metadata:
    architecture = header.metadata["general.architecture"]
    keys = {
        key.removeprefix(f"{architecture}."): (
            value.values() if isinstance(value, Array) and value.length <= _LONGEST_LIST else value
        )
        for key, value in header.metadata.items()
        if key.startswith(f"{architecture}.")
    }
    shapes = {name: info.shape for name, info in header.tensors.items()}
    return Metadata(
        str(header.path), architecture, keys, shapes, lambda x: header.tensors[x].values()
    )


def _seems_tied(header: Header) -> bool:
    """Judged on a few rows, so that a plan is quick. Opening the file compares them all."""
    table, head = (header.tensors.get(f"{name}.weight") for name in ("token_embd", "output"))
    if table is None or head is None:
        return head is None
    if table.shape != head.shape or len(table.shape) != 2:
        return False
    if any(x.offset + x.stored_bytes() > x.path.stat().st_size for x in (table, head)):
        return False  # Only the header has been fetched, or the file is cut.
    rows = np.linspace(0, table.shape[0] - 1, _SAMPLED_ROWS).astype(int).tolist()
    a, b = (np.concatenate([read_rows(x, row, 1) for row in rows]) for x in (table, head))
    return same_but_for_rounding([(a, b)], precision_of(table), precision_of(head))


def _token_ids(keys: dict[str, Any]) -> dict[str, Any]:
    bos, *ends = (keys.get(f"tokenizer.ggml.{x}_token_id") for x in ("bos", "eos", "eot", "eom"))
    stops = list(dict.fromkeys(token for token in ends if isinstance(token, int)))
    return {
        "bos_token_id": bos if isinstance(bos, int) else None,
        "eos_token_id": stops[0] if len(stops) == 1 else stops or None,
    }
