"""The Hugging Face config that a GGUF file's metadata stands for."""

import math
from typing import Any

import numpy as np

from jlcm.checkpoints.gguf_header import Header
from jlcm.decoder.config_reader import MODEL_TYPES, decoder_config
from jlcm.decoder.rope import llama3_frequencies
from jlcm.errors import InputError

ROPE_FACTORS = "rope_freqs.weight"

_SIZES = {
    "block_count": "num_hidden_layers",
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "feed_forward_length": "intermediate_size",
    "attention.head_count": "num_attention_heads",
    "attention.layer_norm_rms_epsilon": "rms_norm_eps",
}
# These keep their meaning, so that the config reader can use them or refuse them by name.
_OPTIONS = {
    "attention.key_length": "head_dim",
    "expert_count": "num_local_experts",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
    "attention.causal": "is_causal",
}
_SCALING = {
    "rope.scaling.factor": "factor",
    "rope.scaling.original_context_length": "original_max_position_embeddings",
    "rope.scaling.yarn_attn_factor": "attention_factor",
    "rope.scaling.yarn_beta_fast": "beta_fast",
    "rope.scaling.yarn_beta_slow": "beta_slow",
}
_SCALING_LACKED = {"alpha": 0, "attn_factor": 1, "yarn_log_multiplier": 0, "yarn_ext_factor": 1}
_LLAMA3_CONTEXT = 8192


def gguf_config(header: Header) -> dict[str, Any]:
    architecture = header.metadata.get("general.architecture")
    if header.metadata.get("general.type") == "adapter":
        raise InputError(
            f"{header.path} is a LoRA adapter, not a whole model; merge it into its base with "
            "llama-export-lora, and pass the merged file"
        )
    if architecture not in MODEL_TYPES:
        raise InputError(
            f"{header.path} has the architecture {architecture!r}, which is not supported; "
            f"use one of {', '.join(MODEL_TYPES)}"
        )
    keys = {key.removeprefix(f"{architecture}."): value for key, value in header.metadata.items()}
    if missing := [key for key in _SIZES if key not in keys]:
        raise InputError(f"{header.path} lacks {architecture}.{missing[0]}; convert it again")
    raw = {name: keys[key] for key, name in (_SIZES | _OPTIONS).items() if key in keys}
    raw |= _architecture(header, architecture, keys) | _token_ids(keys)
    raw["num_key_value_heads"] = keys.get("attention.head_count_kv", raw["num_attention_heads"])
    raw.setdefault("head_dim", None)
    raw["rope_parameters"] = {"rope_type": "default", "rope_theta": keys.get("rope.freq_base", 1e4)}
    plain = decoder_config(raw)
    raw["head_dim"] = plain.head_dim
    if (rotated := keys.get("rope.dimension_count", plain.head_dim)) != plain.head_dim:
        raise InputError(
            f"{header.path} uses partial rotary embeddings ({rotated} of {plain.head_dim}), "
            "which are not supported; use another model"
        )
    scaling = _scaling(header, keys)
    if ROPE_FACTORS in header.tensors:
        if scaling:
            raise InputError(f"{header.path} has two rope scalings; pass the original model")
        scaling = _llama3_scaling(header, np.array(plain.rope.frequencies))
    raw["rope_parameters"] |= scaling
    return raw


def _architecture(header: Header, architecture: str, keys: dict[str, Any]) -> dict[str, Any]:
    embedding = header.tensors.get("token_embd.weight")
    raw: dict[str, Any] = {
        "model_type": architecture,
        "vocab_size": embedding.shape[0] if embedding else header.vocabulary_size,
        "tie_word_embeddings": "output.weight" not in header.tensors,
    }
    window = keys.get("attention.sliding_window") or None
    # llama.cpp files Mistral under "llama".
    if architecture == "mistral" or (architecture == "llama" and window):
        raw |= {"model_type": "mistral", "sliding_window": window}
    elif architecture != "qwen2":
        raw["attention_bias"] = "blk.0.attn_q.bias" in header.tensors
        if architecture == "llama":
            raw["mlp_bias"] = "blk.0.ffn_up.bias" in header.tensors
    return raw | {"architectures": [f"{raw['model_type'].capitalize()}ForCausalLM"]}


def _token_ids(keys: dict[str, Any]) -> dict[str, Any]:
    bos, *ends = (keys.get(f"tokenizer.ggml.{x}_token_id") for x in ("bos", "eos", "eot", "eom"))
    stops = list(dict.fromkeys(token for token in ends if isinstance(token, int)))
    return {
        "bos_token_id": bos if isinstance(bos, int) else None,
        "eos_token_id": stops[0] if len(stops) == 1 else stops or None,
    }


def _scaling(header: Header, keys: dict[str, Any]) -> dict[str, Any]:
    for name, neutral in _SCALING_LACKED.items():
        if keys.get(f"rope.scaling.{name}", neutral) != neutral:
            raise InputError(
                f"{header.path} sets rope.scaling.{name}, which is not supported; "
                "pass the original model"
            )
    scaling = {name: keys[key] for key, name in _SCALING.items() if key in keys}
    scaling.setdefault("factor", keys.get("rope.scale_linear", 0))  # The older key.
    kind = keys.get("rope.scaling.type", "linear")
    if kind == "none" or (kind == "linear" and scaling["factor"] in (0, 1)):
        return {}
    return scaling | {"rope_type": kind}


def _llama3_scaling(header: Header, plain: np.ndarray) -> dict[str, Any]:
    """GGUF stores what each frequency is divided by. Find the settings that give the same."""
    info = header.tensors[ROPE_FACTORS]
    divisors = info.values().astype(float) if info.shape == plain.shape else np.zeros(1)
    if np.all(divisors == 1):
        return {}
    if np.all(np.isfinite(divisors) & (divisors >= 1)):
        factor = float(divisors.max())
        turns = _LLAMA3_CONTEXT * plain / (2 * math.pi)
        kept = (factor / divisors - 1) / (factor - 1)
        # Meta's own ramp, then the line through each two neighbours that differ.
        ramps = [(1.0, 4.0)]
        for i in np.flatnonzero(np.diff(kept) < 0):
            width = float((turns[i] - turns[i + 1]) / (kept[i] - kept[i + 1]))
            low = float(turns[i] - kept[i] * width)
            ramps.append((low, low + width))
        for low, high in ramps:
            scaled = llama3_frequencies(plain, factor, _LLAMA3_CONTEXT, low, high)
            if np.allclose(plain / scaled, divisors, rtol=1e-4):
                return {
                    "rope_type": "llama3",
                    "factor": factor,
                    "low_freq_factor": low,
                    "high_freq_factor": high,
                    "original_max_position_embeddings": _LLAMA3_CONTEXT,
                }
    raise InputError(
        f"{ROPE_FACTORS} in {header.path} is not Llama 3's rope scaling; pass the original model"
    )
