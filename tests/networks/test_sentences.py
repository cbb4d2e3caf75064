"""sentence-transformers folders, against embeddings worked out from the encoder's states."""

import json

import pytest
import torch
import transformers
from safetensors.torch import save_file
from torch.nn import functional

import jlcm
from jlcm.backends.registry import installed_backend
from jlcm.storage.bundle import Bundle
from jlcm.workflows.networks import open_network
from tests.modules import WORDS, hugging_face, write_vocabulary


def write(folder, **steps):
    """A BERT with only a `vocab.txt`, followed by `steps`, each with its config."""
    encoder = hugging_face("bert")
    encoder.save_pretrained(folder)
    write_vocabulary(folder)
    paths = {"Transformer": ""} | {kind: f"{i}_{kind}" for i, kind in enumerate(steps, 1)}
    listed = [{"path": x, "type": f"sentence_transformers.models.{k}"} for k, x in paths.items()]
    (folder / "modules.json").write_text(json.dumps(listed))
    for kind, config in steps.items():
        if config:
            (folder / paths[kind]).mkdir()
            (folder / paths[kind] / "config.json").write_text(json.dumps(config))
    return encoder


@torch.no_grad()
def test_the_bundle_gives_the_embedding_at_any_batch_and_length(cli, tmp_path):
    sizes = {"in_features": 64, "out_features": 48}
    encoder = write(
        tmp_path / "m", Pooling={"pooling_mode_mean_tokens": True}, Dense=sizes, Normalize={}
    )
    weight, bias = torch.randn(48, 64) / 8, torch.randn(48) / 8
    save_file(
        {"linear.weight": weight, "linear.bias": bias}, tmp_path / "m/2_Dense/model.safetensors"
    )
    texts = [" ".join(WORDS[i % 7 : i % 7 + 2 + i % 11]) for i in range(96)]
    jlcm.compress(
        tmp_path / "m", alpha=2.5, calibration=texts, effort="fast", output=tmp_path / "c"
    )
    bundle = Bundle.open(jlcm.export(tmp_path / "c", "onnx", tmp_path / "b"))

    tokenizer = transformers.AutoTokenizer.from_pretrained(bundle.folder)
    given = tokenizer(texts[:5], padding=True, return_tensors="pt")
    session = installed_backend("onnx").open_module(bundle, False)
    found = session.run([given[name].numpy() for name in bundle.manifest["inputs"]])

    assert sorted(bundle.manifest["inputs"]) == sorted(given)
    assert bundle.manifest["outputs"] == ["last_hidden_state", "sentence_embedding"]
    for text, embedding in zip(texts, torch.from_numpy(found[1]), strict=False):
        mean = encoder(**tokenizer(text, return_tensors="pt"))[0][0].mean(0)
        assert embedding @ functional.normalize((weight @ mean + bias).tanh(), dim=0) > 0.99
        assert embedding.norm() == pytest.approx(1, abs=1e-4)


@torch.no_grad()
def test_each_pooling_mode_passes_over_padding_on_either_side(tmp_path):
    modes = ["lasttoken", "cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean"]
    write(tmp_path, Pooling={"pooling_mode": modes})
    mask = torch.tensor([[1, 1, 1, 0], [0, 1, 1, 1]])

    output = open_network(tmp_path, None, None).module(torch.randint(30, (2, 4)), mask)

    for states, kept, found in zip(output[0], mask, output.sentence_embedding, strict=True):
        a, b, c = x = states[kept.bool()]
        wanted = [c, a, x.amax(0), x.mean(0), x.sum(0) / 3**0.5, (a + 2 * b + 3 * c) / 6]
        torch.testing.assert_close(found, torch.cat(wanted))


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ({"SpladePooling": {}}, "lists Transformer, SpladePooling"),
        ({"Pooling": {}}, "1_Pooling"),
        (
            {"Pooling": {"pooling_mode": "cls"}, "Dense": {"in_features": 64, "out_features": 8}},
            "2_Dense holds no weights",
        ),
    ],
)
def test_a_step_that_cannot_be_built_is_refused_and_never_dropped(tmp_path, steps, cause):
    write(tmp_path, **steps)
    with pytest.raises(jlcm.InputError, match=cause):
        open_network(tmp_path, None, None)


def test_another_kind_of_encoder_is_refused_as_such(tmp_path):
    write(tmp_path, Pooling={"pooling_mode": "cls"})
    listing = tmp_path / "modules.json"
    listing.write_text(listing.read_text().replace(".Transformer", ".MLMTransformer"))
    with pytest.raises(jlcm.InputError, match="lists MLMTransformer, Pooling"):
        open_network(tmp_path, None, None)
