"""GGUF files from the `gguf` package's writer, against the models that they were made from."""

import json
import os

import gguf
import numpy as np
import pytest
import torch

from jlcm.assets import stop_ids
from jlcm.checkpoints.checkpoint import open_checkpoint
from jlcm.checkpoints.source import has_tokenizer, has_weights, locate, read_config
from jlcm.decoder.language_model import LanguageModel
from jlcm.errors import InputError
from jlcm.tokenizing.tokenizer import Tokenizer
from tests.factories import CHAT_TEMPLATE, TEXT, tokenizer_assets, transformers_model

Kind = gguf.GGMLQuantizationType


def write_gguf(path, model, kind=Kind.F32, amend=lambda writer: None, **options):
    config, rope = model.config, model.config.rope_parameters
    head_dim = model.model.layers[0].self_attn.head_dim
    architecture = config.model_type.replace("mistral", "llama")
    writer = gguf.GGUFWriter(path, architecture, **options)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_key_length(head_dim)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(rope["rope_theta"])
    if getattr(config, "sliding_window", None):
        writer.add_sliding_window(config.sliding_window)
    if rope["rope_type"] == "llama3":
        plain = rope["rope_theta"] ** -(torch.arange(0, head_dim, 2) / head_dim)
        divisors = (plain / model.model.rotary_emb.inv_freq).numpy()
        writer.add_tensor("rope_freqs.weight", divisors.round(5))
    elif rope["rope_type"] != "default":
        writer.add_rope_scaling_type(gguf.RopeScalingType(rope["rope_type"]))
        writer.add_rope_scaling_factor(rope["factor"])
        writer.add_rope_scaling_orig_ctx_len(32)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[architecture.upper()], 2)
    for name, parameter in model.named_parameters():
        values = parameter.detach().numpy()
        if architecture == "llama" and ("q_proj" in name or "k_proj" in name):
            # llama.cpp puts the two rows that turn together side by side.
            pairs = [i + half for i in range(head_dim // 2) for half in (0, head_dim // 2)]
            values = values[[head + i for head in range(0, len(values), head_dim) for i in pairs]]
        stored = kind if values.ndim == 2 else Kind.F32
        name = names.get_name(name, try_suffixes=(".weight", ".bias"))
        writer.add_tensor(name, gguf.quantize(values, stored), raw_dtype=stored)
    amend(writer)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tiny.Q8.gguf"


@pytest.mark.parametrize(
    ("family", "overrides"),
    [
        ("llama1", {}),
        ("llama2-linear-rope", {}),
        ("llama3.2", {}),
        ("llama3.2", {"head_dim": 64}),
        ("mistral", {}),
        ("qwen2-yarn", {"use_sliding_window": False}),
        ("qwen3", {}),
    ],
)
def test_logits_match_the_model_that_was_converted(path, family, overrides):
    model = transformers_model(family, **overrides)
    checkpoint = open_checkpoint(write_gguf(path, model))
    ours = LanguageModel(checkpoint.config, checkpoint, checkpoint.assets)
    tokens = torch.randint(320, (1, 80))
    with torch.no_grad():
        torch.testing.assert_close(ours(tokens).logits, model(tokens).logits, atol=5e-4, rtol=0)
    assert checkpoint.name == "tiny.Q8" and has_weights(path) and not has_tokenizer(path)


def test_llama_3s_own_settings_are_recovered_from_its_rope_tensor(path):
    scaling = {"rope_type": "llama3", "factor": 32.0, "rope_theta": 5e5}
    scaling |= {"low_freq_factor": 1.0, "high_freq_factor": 4.0}
    scaling |= {"original_max_position_embeddings": 8192}
    model = transformers_model(rope_scaling=scaling, head_dim=64, max_position_embeddings=131072)
    assert read_config(write_gguf(path, model))["rope_parameters"] == scaling


@pytest.mark.parametrize(
    ("kind", "dtype", "error"),
    [(Kind.F16, torch.half, 0), (Kind.BF16, torch.bfloat16, 0), (Kind.Q8_0, torch.float32, 0.01)],
)
def test_narrow_and_quantized_tensors_are_read(path, kind, dtype, error):
    model, name = transformers_model(), "model.layers.1.self_attn.k_proj.weight"
    tensor = open_checkpoint(write_gguf(path, model, kind))[name]
    torch.testing.assert_close(tensor, model.state_dict()[name].to(dtype), atol=error, rtol=0)


def test_a_split_file_is_read_whole_and_a_missing_part_is_named(path):
    model = transformers_model()
    write_gguf(path, model, split_max_tensors=8)
    checkpoint = open_checkpoint(locate(path.parent))
    assert all(torch.equal(checkpoint[name], x) for name, x in model.named_parameters())
    sorted(path.parent.iterdir())[1].unlink()
    with pytest.raises(InputError, match=r"00002-of-00003\.gguf does not exist"):
        open_checkpoint(locate(path.parent))


@pytest.mark.parametrize(("pre", "opening"), [("gpt-2", []), ("llama-bpe", [0])])
def test_the_tokenizer_template_and_stop_ids_come_from_the_metadata(path, pre, opening):
    bpe = json.loads(tokenizer_assets()["tokenizer.json"])["model"]

    def add_tokenizer(writer):
        writer.add_tokenizer_model("gpt2")
        writer.add_tokenizer_pre(pre)
        writer.add_token_list(sorted(bpe["vocab"], key=bpe["vocab"].get))
        writer.add_token_types([3, 3] + [1] * 318)
        writer.add_token_merges([" ".join(pair) for pair in bpe["merges"]])
        writer.add_bos_token_id(0)
        writer.add_eos_token_id(1)
        writer.add_eot_token_id(7)
        writer.add_chat_template(CHAT_TEMPLATE)

    assets = open_checkpoint(write_gguf(path, transformers_model(), amend=add_tokenizer)).assets
    ours, original = Tokenizer(assets), Tokenizer(tokenizer_assets())
    chat = [{"role": "user", "content": "the mill"}]
    assert ours.encode(TEXT) == opening + original.encode(TEXT)
    assert ours.encode_chat(chat) == original.encode_chat(chat)
    assert stop_ids(assets) == [1, 7] and has_tokenizer(path)


@pytest.mark.parametrize(
    ("amend", "named"),
    [
        (lambda writer: writer.add_string("general.architecture", "falcon"), "falcon"),
        (lambda writer: writer.add_type("adapter"), "LoRA"),
        (lambda writer: writer.add_expert_count(8), "mixture of experts"),
        (lambda writer: writer.add_rope_dimension_count(8), "partial rotary"),
        (lambda writer: writer.add_block_count(10**9), "limit of 1,024"),
        (lambda writer: writer.add_head_count([4, 2]), "num_attention_heads"),
        (lambda writer: writer.add_tensor("cls.weight", np.ones(8, "f")), "cls.weight"),
        (lambda writer: writer.add_tensor("rope_freqs.weight", np.arange(8, 0, -1, "f")), "rope_f"),
    ],
)
def test_what_the_decoder_lacks_is_refused_by_name(path, amend, named):
    with pytest.raises(InputError, match=named):
        open_checkpoint(write_gguf(path, transformers_model("llama1"), amend=amend))


def test_a_file_cut_anywhere_is_refused(path):
    size = write_gguf(path, transformers_model()).stat().st_size
    for length in (size - 1, size // 2, *range(2000, -1, -50)):
        os.truncate(path, length)
        with pytest.raises(InputError, match=f"{path.name}.*download"):
            open_checkpoint(path)
