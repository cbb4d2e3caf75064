from pathlib import Path

import pytest

from jlcm.checkpoints.address import Address, parse_address
from jlcm.checkpoints.gguf_names import gguf_files
from jlcm.errors import InputError

PAGE = "https://huggingface.co/us/m"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("bert-base-uncased", ["bert-base-uncased"]),
        ("gpt2@v1", ["gpt2", "v1"]),
        (" us/resnet18.a1_in1k/\n", ["us/resnet18.a1_in1k"]),
        ("us/m@v1.0/unet", ["us/m", "v1.0", "unet"]),
        ("us/m@refs/pr/3", ["us/m", "refs/pr/3"]),
        ("us/m@fix%2Fhead", ["us/m", "fix/head"]),
        ("us/m/BF16/m.gguf", ["us/m", None, "BF16/m.gguf"]),
        ("hf://us/m@v1/unet", ["us/m", "v1", "unet"]),
        ("hf://models/us/m.gguf", ["us/m.gguf"]),
        ("hf.co/us/m:Q4_K_M", ["us/m", None, "", "Q4_K_M"]),
        ("http://www.huggingface.co/us/m/", ["us/m"]),
        ("https://mirror.example/us/m", ["us/m"]),
        ("https://huggingface.co/gpt2/tree/main", ["gpt2", "main"]),
        (str(Path(PAGE)), ["us/m"]),
        (f"{PAGE}.git", ["us/m"]),
        (f"{PAGE}?library=transformers#usage", ["us/m"]),
        (f"{PAGE}?show_file_info=a%20b.gguf", ["us/m", None, "a b.gguf"]),
        (f"{PAGE}/discussions/4", ["us/m"]),
        (f"{PAGE}/commit/abc123", ["us/m", "abc123"]),
        (f"{PAGE}/tree/refs%2Fpr%2F3/unet", ["us/m", "refs/pr/3", "unet"]),
        (f"{PAGE}/blob/v1/config.json", ["us/m", "v1", "config.json"]),
        (f"{PAGE}/resolve/main/a%20b.gguf?download=true", ["us/m", "main", "a b.gguf"]),
    ],
)
def test_each_way_of_naming_a_model_is_understood(given, expected, monkeypatch):
    monkeypatch.setenv("HF_ENDPOINT", "https://mirror.example")
    assert parse_address(given) == Address(*expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("https://huggingface.co/datasets/us/m", "a data set, not a model"),
        ("hf://datasets/us/m", "a data set, not a model"),
        ("hf.co/spaces/us/m/tree/main", "a Space, not a model"),
        ("https://huggingface.co/", "names no model"),
        ("https://example.org/us/m", "not on the Hugging Face Hub"),
    ],
)
def test_an_address_of_something_else_says_what_it_is(given, message):
    with pytest.raises(InputError, match=message):
        parse_address(given)


def test_gguf_files_are_ranked_by_the_precision_in_their_names():
    kinds = ["f32", "BF16", "Q8_0", "UD-Q4_K_XL", "Q4_K_M", "Q4_0", "IQ4_XS", "IQ2_M", "TQ1_0"]
    ranked = [f"Qwen2-F1-{kind}.gguf" for kind in kinds]
    others = ["mmproj-f32.gguf", "m.imatrix.gguf", "._m-f32.gguf", "README.md"]
    assert gguf_files(sorted(ranked + others)) == ranked
