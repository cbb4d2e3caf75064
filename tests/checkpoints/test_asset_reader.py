import io
import json

import pytest
import sentencepiece
import tokenizers
import transformers

from jlcm.assets import stop_ids
from jlcm.checkpoints.asset_reader import folder_assets
from jlcm.errors import InputError, JlcmWarning
from jlcm.tokenizing.tokenizer import Tokenizer
from tests.factories import CHAT_TEMPLATE, TEXT, raw_config, tokenizer_assets, write_checkpoint

SAMPLES = [TEXT, "  two  spaces\n", "Zoë paid 1234 € 😀", "<s>the</s> mill", ""]
CHAT = [{"role": "user", "content": "the mill"}]
RAW = raw_config(vocab_size=400)


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        (folder / name).write_bytes(data)
    return folder


def sentencepiece_files():
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter([TEXT]),
        model_writer=model,
        model_type="bpe",
        vocab_size=320,
        byte_fallback=True,
        normalization_rule_name="identity",
        minloglevel=2,
    )
    settings = {
        "tokenizer_class": "LlamaTokenizer",
        "add_bos_token": True,
        "bos_token": {"__type": "AddedToken", "content": "<s>"},
        "chat_template": CHAT_TEMPLATE,
    }
    return {"tokenizer.model": model.getvalue(), "tokenizer_config.json": settings}


def vocab_and_merges_files():
    bpe = json.loads(tokenizer_assets()["tokenizer.json"])["model"]
    named = [{"name": "tools", "template": "x"}, {"name": "default", "template": CHAT_TEMPLATE}]
    return {
        "vocab.json": bpe["vocab"],
        "merges.txt": "\n".join(["#version: 0.2", *map(" ".join, bpe["merges"])]).encode(),
        "tokenizer_config.json": {"tokenizer_class": "Qwen2Tokenizer", "chat_template": named},
        "special_tokens_map.json": {"bos_token": {"content": "<s>"}, "eos_token": "</s>"},
    }


def post_processor_files():
    tokenizer = tokenizers.Tokenizer.from_buffer(tokenizer_assets()["tokenizer.json"])
    template = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    tokenizer.post_processor = template
    tokenizer.enable_truncation(8)
    return tokenizer_assets() | {"tokenizer.json": tokenizer.to_str().encode()}


@pytest.fixture(
    params=[
        ("llama", sentencepiece_files, True),
        ("mistral", sentencepiece_files, True),
        ("qwen2", vocab_and_merges_files, False),
        ("llama", post_processor_files, True),
    ],
    ids=lambda case: f"{case[0]}-{case[1].__name__}",
)
def converted(request, tmp_path):
    """A checkpoint's folder, a folder of its assets, and whether texts start with BOS."""
    model_type, files, adds_bos = request.param
    raw = RAW | {"model_type": model_type}
    source = write(tmp_path / "source", files() | {"config.json": raw})
    return source, write(tmp_path / "assets", folder_assets(source, raw)), adds_bos


def tokenizer_in(folder):
    return Tokenizer({path.name: path.read_bytes() for path in folder.iterdir()})


def test_every_kind_of_tokenizer_agrees_with_transformers(converted):
    source, assets, adds_bos = converted
    ours = tokenizer_in(assets)
    for folder in (source, assets):
        theirs = transformers.AutoTokenizer.from_pretrained(folder)
        assert [ours.encode(text) for text in SAMPLES] == theirs(SAMPLES).input_ids
        chat = theirs.apply_chat_template(CHAT, add_generation_prompt=True)
        assert ours.encode_chat(CHAT) == chat["input_ids"]
        assert ours.encode("") == [theirs.bos_token_id] * adds_bos
    assert "".join(ours.stream(ours.encode(SAMPLES[2]))) == SAMPLES[2]


def test_onnxruntime_genai_tokenizes_alike(converted, monkeypatch):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    genai = pytest.importorskip("onnxruntime_genai")
    model = {"type": "llama", "context_length": 64, "decoder": {"filename": "model.onnx"}}
    assets = write(converted[1], {"genai_config.json": {"model": model}})
    theirs = genai.Tokenizer(genai.Config(str(assets)))
    theirs.update_options(add_special_tokens="true")
    assert theirs.encode(TEXT.strip()).tolist() == tokenizer_in(assets).encode(TEXT.strip())


def test_files_saved_on_windows_give_the_same_assets(tmp_path):
    files = tokenizer_assets() | {"generation_config.json": b'{\n"eos_token_id": [1, 2]}'}
    saved = {k: v.decode().replace("\n", "\r\n").encode("utf-16") for k, v in files.items()}
    clean = folder_assets(write(tmp_path / "clean", files), RAW)
    assert folder_assets(write(tmp_path / "windows", saved), RAW) == clean


def test_local_paths_are_dropped_and_tokenizer_code_never_runs(tmp_path):
    settings = {"name_or_path": "/home/me/a", "auto_map": {"AutoTokenizer": ["own.Own", None]}}
    code = f"open({str(tmp_path / 'ran')!r}, 'w')".encode()
    write(tmp_path, tokenizer_assets() | {"tokenizer_config.json": settings, "own.py": code})
    raw = RAW | {"_name_or_path": "home/me", "training": {"data": "C:\\home\\me"}}
    with pytest.warns(JlcmWarning, match="not run"):
        assets = folder_assets(tmp_path, raw)
    assert not any(b"home\\" in data or b"home/" in data for data in assets.values())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"tokenizer.json": b"version https://git-lfs.github.com/spec/v1"}, "git lfs pull"),
        ({"tokenizer.json": b'{"model": {"vocab": {"a'}, "tokenizer.json.*not valid JSON"),
        ({"tokenizer.json": {"model": 1}}, "tokenizer of .* cannot be read"),
        ({"tokenizer.model": b"\x00\x01 not a model"}, "tokenizer of .* cannot be read"),
        ({"generation_config.json": {"eos_token_id": "</s>"}}, "eos_token_id"),
        (tokenizer_assets(), "320 entries, but the model only 300"),
    ],
)
def test_bad_files_are_refused_when_the_checkpoint_opens(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        folder_assets(write(tmp_path, files), raw_config(vocab_size=300))


@pytest.mark.parametrize(
    ("in_config", "generation"),
    [([1, 5], None), (1, {"eos_token_id": [3, 4]}), (1, {"do_sample": False}), ("absent", None)],
)
def test_generation_stops_where_transformers_stops(tmp_path, in_config, generation):
    write_checkpoint(tmp_path)
    raw = {k: v for k, v in raw_config(eos_token_id=in_config).items() if v != "absent"}
    (tmp_path / "generation_config.json").unlink()
    write(tmp_path, {"config.json": raw})
    if generation:
        write(tmp_path, {"generation_config.json": generation})
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert stop_ids(folder_assets(tmp_path, raw)) == (model.generation_config.eos_token_id or [])
