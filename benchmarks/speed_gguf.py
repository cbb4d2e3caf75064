"""A Llama checkpoint as a GGUF file of one type, by llama.cpp's own quantiser."""

import json
from pathlib import Path

import gguf

from jlcm.checkpoints.checkpoint import Checkpoint
from jlcm.decoder.layers import Attention, Mlp


def _write_fp16(checkpoint: Checkpoint, path: Path) -> None:
    """Rope scaling and special tokens are left out: they change no step's cost."""
    config, raw = checkpoint.config, json.loads(checkpoint.assets["config.json"])
    attention = config.bodies(Attention)[0]
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_block_count(config.layers)
    writer.add_context_length(config.max_context)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.bodies(Mlp)[0].inner)
    writer.add_head_count(attention.heads)
    writer.add_head_count_kv(attention.kv_heads)
    writer.add_layer_norm_rms_eps(attention.norm_eps)
    writer.add_rope_freq_base(raw.get("rope_parameters", raw)["rope_theta"])
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("none")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.layers)
    for name, weight in checkpoint.items():
        if "q_proj" in name or "k_proj" in name:  # Rows that turn together go side by side.
            weight = (
                weight.unflatten(0, (-1, 2, attention.head_dim // 2)).transpose(1, 2).flatten(0, 2)
            )
        stored = weight.half() if weight.ndim == 2 else weight.float()
        writer.add_tensor(f"{names[name.removesuffix('.weight')]}.weight", stored.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def export_gguf(checkpoint: Checkpoint, kind: str, scratch: Path, output: Path) -> None:
    """`kind` is a file type such as Q4_0. Every matrix gets it, the embedding too."""
    import llama_cpp

    _write_fp16(checkpoint, dense := scratch / "fp16.gguf")
    options = llama_cpp.llama_model_quantize_default_params()
    options.ftype, options.pure = gguf.LlamaFileType[f"MOSTLY_{kind}"], True
    if llama_cpp.llama_model_quantize(bytes(dense), bytes(output / "model.gguf"), options):
        raise SystemExit(f"llama.cpp could not quantise {checkpoint.name} to {kind}")
