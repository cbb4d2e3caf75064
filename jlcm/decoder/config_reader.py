"""From a Hugging Face `config.json` to a `DecoderConfig`, refusing what the decoder lacks."""

import math
import reprlib
from typing import Any

import numpy as np

from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.rope import Rope, llama3_frequencies, plain_frequencies, yarn_frequencies
from jlcm.errors import InputError

# What transformers assumes for a key that is absent. A null is not always the same thing.
_COMMON = {
    "vocab_size": 32000,
    "hidden_size": 4096,
    "num_hidden_layers": 32,
    "num_attention_heads": 32,
    "rms_norm_eps": 1e-6,
    "sliding_window": 4096,
}
_QWEN = _COMMON | {
    "vocab_size": 151936,
    "intermediate_size": 22016,
    "num_key_value_heads": 32,
    "max_position_embeddings": 32768,
    "max_window_layers": 28,
}
_LLAMA = _COMMON | {"intermediate_size": 11008, "max_position_embeddings": 2048}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "llama": _LLAMA,
    "mistral": _LLAMA
    | {"intermediate_size": 14336, "num_key_value_heads": 8, "max_position_embeddings": 131072},
    "qwen2": _QWEN,
    "qwen3": _QWEN | {"head_dim": 128},
}
MODEL_TYPES = tuple(_DEFAULTS)

_LIMITS = {
    "vocab_size": 1 << 22,
    "hidden_size": 1 << 17,
    "intermediate_size": 1 << 20,
    "num_hidden_layers": 1024,
    "num_attention_heads": 4096,
    "num_key_value_heads": 4096,
    "head_dim": 512,  # JLCM_MAX_HEAD in the kernel.
    "max_position_embeddings": 1 << 30,
    "original_max_position_embeddings": 1 << 30,
    "sliding_window": 1 << 30,
    "max_window_layers": 1024,
}

# A feature's name, its keys, and the values besides null that switch it off.
_LACKED: list[tuple[str, tuple[str, ...], tuple[Any, ...]]] = [
    ("an activation other than SiLU", ("hidden_act",), ("silu", "swish")),
    ("a partial rotary embedding", ("partial_rotary_factor", "rotary_pct"), (1,)),
    ("a mixture of experts", ("num_local_experts", "num_experts", "n_routed_experts"), (0,)),
    ("soft-capping", ("attn_logit_softcapping", "final_logit_softcapping"), (0,)),
    ("clipping in attention", ("clip_qkv",), ()),
    ("a scaled embedding", ("embedding_multiplier", "scale_emb"), (1,)),
    ("a scaled residual", ("residual_multiplier", "scale_depth"), (1,)),
    ("scaled attention", ("attention_multiplier", "query_pre_attn_scalar"), ()),
    ("scaling of the logits", ("logits_scaling", "logit_scale"), (1,)),
    ("attention in both directions", ("is_causal",), (True,)),
    ("attention in both directions", ("use_bidirectional_attention",), (False,)),
    ("cross-attention", ("add_cross_attention", "is_encoder_decoder"), (False,)),
    ("an interleaved rotary embedding", ("rope_interleaved",), (False,)),
    ("a multimodal rotary embedding", ("mrope_section",), ()),
    ("attention scaled by position", ("llama_4_scaling_beta",), (0,)),
    ("dual chunk attention", ("dual_chunk_attention_config",), ()),
    ("a config for each layer", ("per_layer_config",), ({}, [])),
]
_MEND = "mend config.json or download it again"


def decoder_config(raw: dict[str, Any]) -> DecoderConfig:
    _refuse_other_models(raw)
    _refuse_lacked_features(raw)
    model_type = raw["model_type"]
    raw = _DEFAULTS[model_type] | raw
    hidden, heads = _count(raw, "hidden_size"), _count(raw, "num_attention_heads")
    kv_heads = _count(raw, "num_key_value_heads", default=heads)
    head_dim = _count(raw, "head_dim", default=hidden // heads)
    layers = _count(raw, "num_hidden_layers")
    if heads % kv_heads:
        raise InputError(
            f"num_attention_heads ({heads}) is not a multiple of num_key_value_heads "
            f"({kv_heads}); {_MEND}"
        )
    if head_dim % 2:
        raise InputError(f"head_dim is {head_dim}, but a rotary embedding needs pairs; {_MEND}")
    bias = model_type in ("llama", "qwen3") and _flag(raw, "attention_bias")
    return DecoderConfig(
        model_type=model_type,
        vocab_size=_count(raw, "vocab_size"),
        hidden_size=hidden,
        intermediate_size=_count(raw, "intermediate_size"),
        layers=layers,
        heads=heads,
        kv_heads=kv_heads,
        head_dim=head_dim,
        norm_eps=_number(raw, "rms_norm_eps", below=1),
        rope=_rope(raw, head_dim),
        max_context=_count(raw, "max_position_embeddings"),
        tied=_flag(raw, "tie_word_embeddings"),
        qkv_bias=bias or model_type == "qwen2",
        o_bias=bias,
        mlp_bias=model_type == "llama" and _flag(raw, "mlp_bias"),
        qk_norm=model_type == "qwen3",
        windows=_windows(raw, layers),
    )


def refuse_quantized(raw: dict[str, Any]) -> None:
    for key in ("quantization_config", "compression_config", "quantization"):
        if settings := raw.get(key):
            settings = settings if isinstance(settings, dict) else {}
            bitsandbytes = settings.get("load_in_4bit") or settings.get("load_in_8bit")
            method = settings.get("quant_method") or ("bitsandbytes" if bitsandbytes else key)
            raise InputError(
                f"the checkpoint is already quantized ({getattr(method, 'value', method)}); "
                "pass the fp16 or bf16 model that it was made from, or a GGUF file"
            )


def _refuse_other_models(raw: dict[str, Any]) -> None:
    model_type = raw.get("model_type")
    if model_type not in MODEL_TYPES:
        raise InputError(
            f"the architecture (model_type) {reprlib.repr(model_type)} is not supported; "
            f"use one of {', '.join(MODEL_TYPES)}, or an image classifier, text encoder or UNet"
        )
    refuse_quantized(raw)
    if "AutoModel" in str(raw.get("auto_map")):
        raise InputError(
            "the checkpoint needs its own code (auto_map), which jlcm never runs; "
            f"if it is a plain {model_type} model, remove auto_map from config.json"
        )
    classes = raw.get("architectures") or []
    for name in map(str, classes if isinstance(classes, list) else [classes]):
        if not name.endswith("ForCausalLM") and name.lower() != f"{model_type}model":
            raise InputError(f"{name!r} is not supported; use a model that generates text")


def _refuse_lacked_features(settings: dict[str, Any]) -> None:
    for feature, keys, neutral in _LACKED:
        for key in keys:
            if settings.get(key) not in (None, *neutral):
                raise InputError(
                    f"{feature} ({key} = {reprlib.repr(settings[key])}) is not supported; "
                    "use a model without it"
                )


def _invalid(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"the config's {key} is {reprlib.repr(value)}, not {wanted}; {_MEND}")


def _count(raw: dict[str, Any], key: str, default: int | None = None, least: int = 1) -> int:
    value: Any = default if raw.get(key) is None else raw[key]
    if type(value) not in (int, float) or not least <= value <= _LIMITS[key] or value % 1:
        raise _invalid(key, value, f"a whole number from {least} to the limit of {_LIMITS[key]:,}")
    return int(value)


def _number(
    raw: dict[str, Any], key: str, default: Any = None, above: float = 0, below: float = 1e20
) -> float:
    value = default if raw.get(key) is None else raw[key]
    if type(value) not in (int, float) or not above < value < below:
        raise _invalid(key, value, f"a number above {above:g} and below {below:g}")
    return float(value)


def _flag(raw: dict[str, Any], key: str) -> bool:
    if raw.get(key) not in (None, True, False):
        raise _invalid(key, raw[key], "true or false")
    return bool(raw.get(key))


def _windows(raw: dict[str, Any], layers: int) -> tuple[int | None, ...]:
    mistral, kinds = raw["model_type"] == "mistral", raw.get("layer_types")
    if kinds is not None and (not isinstance(kinds, list) or len(kinds) != layers):
        raise _invalid("layer_types", kinds, f"a list of {layers}")
    for kind in kinds or ():
        if kind not in ("full_attention", "sliding_attention"):
            raise InputError(f"layer type {reprlib.repr(kind)} is not supported; use another model")
    slides = mistral or (raw["model_type"] != "llama" and _flag(raw, "use_sliding_window"))
    if not slides or raw["sliding_window"] is None:
        return (None,) * layers
    window = _count(raw, "sliding_window")
    if kinds:
        return tuple(window if kind == "sliding_attention" else None for kind in kinds)
    first = 0 if mistral else _count(raw, "max_window_layers", least=0)
    return tuple(window if layer >= first else None for layer in range(layers))


def _rope(raw: dict[str, Any], head_dim: int) -> Rope:
    key = "rope_scaling" if raw.get("rope_scaling") else "rope_parameters"
    rope = raw.get(key) or {}
    if not isinstance(rope, dict) or any(isinstance(value, dict) for value in rope.values()):
        raise _invalid(key, rope, "one set of settings for every layer")
    _refuse_lacked_features(rope)
    kind = rope.get("rope_type") or rope.get("type") or "default"
    theta = _number(rope, "rope_theta", raw.get("rope_theta", 10000.0), above=1)
    plain, gain = plain_frequencies(head_dim, theta), 1.0
    if kind == "default":
        frequencies = plain
    elif kind == "linear":
        frequencies = plain / _number(rope, "factor", above=1e-3)
    elif kind == "llama3":
        factor, low = _number(rope, "factor", above=1e-3), _number(rope, "low_freq_factor")
        high = _number(rope, "high_freq_factor", above=low)
        frequencies = llama3_frequencies(plain, factor, _original_context(raw, rope), low, high)
    elif kind == "yarn":
        frequencies, gain = _yarn(raw, rope, plain, theta)
    else:
        raise InputError(
            f"rope scaling {reprlib.repr(kind)} is not supported; use linear, llama3 or yarn"
        )
    return Rope(tuple(frequencies.tolist()), gain)


def _original_context(raw: dict[str, Any], rope: dict[str, Any]) -> int:
    key = "original_max_position_embeddings"
    return _count(raw if raw.get(key) else rope, key, _count(raw, "max_position_embeddings"))


def _yarn(
    raw: dict[str, Any], rope: dict[str, Any], plain: np.ndarray, theta: float
) -> tuple[np.ndarray, float]:
    original = _original_context(raw, rope)
    factor = _number(rope, "factor", _count(raw, "max_position_embeddings") / original, above=1e-3)
    given = {key: value for key, value in rope.items() if value}  # Zero asks for the default.
    turns = (_number(given, "beta_fast", 32, 1e-6), _number(given, "beta_slow", 1, 1e-6))
    truncate = _flag({"truncate": True} | rope, "truncate")
    growth = 0.1 * math.log(max(factor, 1))
    gain = 1 + growth
    if "mscale" in given and "mscale_all_dim" in given:
        gain = (1 + growth * _number(rope, "mscale")) / (
            1 + growth * _number(rope, "mscale_all_dim")
        )
    frequencies = yarn_frequencies(plain, theta, factor, original, turns, truncate)
    return frequencies, _number(rope, "attention_factor", gain)
