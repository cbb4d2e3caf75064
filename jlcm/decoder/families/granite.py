"""Granite 3: Llama, with four constant multipliers."""

from dataclasses import replace
from typing import Any

from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.reading import gguf, usual
from jlcm.decoder.reading.family import Family, Gguf
from jlcm.decoder.reading.keys import Keys
from jlcm.decoder.reading.origins import Origins


def _read(keys: Keys) -> DecoderConfig:
    for folded in ("residual_multiplier", "logits_scaling"):
        keys.number(folded, 1)
    attention = usual.attention(keys, bias=keys.flag("attention_bias"))
    mixers = [replace(attention, scale=keys.number("attention_multiplier", 1))] * usual.depth(keys)
    layers = usual.blocks(keys, mixers, usual.mlp(keys, keys.flag("mlp_bias")))
    return usual.decoder(keys, layers, scale=keys.number("embedding_multiplier", 1))


def _origins(origins: Origins, config: DecoderConfig, keys: Keys) -> None:
    origins.affine(r"\.(o|down)_proj\.", factor=keys.number("residual_multiplier", 1))
    origins.affine(r"^model\.norm\.", factor=1 / keys.number("logits_scaling", 1))


def _from_gguf(metadata: gguf.Metadata, raw: dict[str, Any]) -> dict[str, Any]:
    # Here alone, llama.cpp reads this key as whether there is a rope at all.
    Keys(metadata.keys).expect("rope.scaling.finetuned", True)
    return {"attention_multiplier": raw["head_dim"] ** -0.5} | gguf.llama_like(metadata, raw)


_GGUF = Gguf("granite", _from_gguf, gguf.llama_tensors)
FAMILIES = [Family("granite", "Granite", usual.DEFAULTS, _read, _origins, _GGUF)]
