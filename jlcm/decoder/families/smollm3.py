"""SmolLM3: Llama, with no rope in some layers."""

from dataclasses import replace
from typing import Any

from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.reading import gguf, usual
from jlcm.decoder.reading.family import Family, Gguf
from jlcm.decoder.reading.keys import Keys
from jlcm.decoder.rope import Rope

_DEFAULTS = usual.DEFAULTS | {
    "vocab_size": 128256,
    "hidden_size": 2048,
    "num_hidden_layers": 36,
    "num_attention_heads": 16,
    "num_key_value_heads": 4,
    "max_position_embeddings": 32768,
    "rope_theta": 2e6,
    "tie_word_embeddings": True,
}


def _read(keys: Keys) -> DecoderConfig:
    keys.ignore("max_window_layers")
    depth, period = usual.depth(keys), keys.count("no_rope_layer_interval", 4)
    # Despite its name, this lists the layers that do turn.
    turns = keys.each("no_rope_layers", depth, (0, 1)) or [(i + 1) % period for i in range(depth)]
    kinds = usual.layer_kinds(keys, (usual.FULL if x else usual.SLIDING for x in turns))
    window = keys.optional_count("sliding_window")
    attention = usual.attention(keys, bias=keys.flag("attention_bias"))
    windowed = usual.windowed(attention, kinds, window if keys.flag("use_sliding_window") else None)
    still = Rope.of(attention.head_dim)
    mixers = (
        x if turn else replace(x, rope=still) for x, turn in zip(windowed, turns, strict=True)
    )
    return usual.decoder(keys, usual.blocks(keys, mixers, usual.mlp(keys, keys.flag("mlp_bias"))))


def _from_gguf(metadata: gguf.Metadata, raw: dict[str, Any]) -> dict[str, Any]:
    return gguf.llama_like(metadata, raw) | {
        "no_rope_layers": metadata.take("attention.rope_pattern")
    }


_GGUF = Gguf("smollm3", _from_gguf, gguf.llama_tensors)
FAMILIES = [Family("smollm3", "SmolLM3", _DEFAULTS, _read, gguf=_GGUF)]
