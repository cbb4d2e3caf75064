"""Models whose activations do not suit fp16."""

import pytest
import torch

from jlcm.decoder import forward
from jlcm.decoder.layers import Attention
from jlcm.decoder.torch_ops import TorchOps
from jlcm.errors import InputError
from jlcm_exporters.coreml import backend, decoder_export, ranges
from tests.exporters.coreml.support import CLOSE, decoder_error, export
from tests.factories import packed_decoder

FIRST = "model.layers.0."


def magnified(factors, family="llama1"):
    model = packed_decoder(family, widths=(4,))
    for name, factor in factors.items():
        model.weights()[f"{name}.weight"].row_scale.mul_(factor)
    return model


def residual_peak(model):
    ops = TorchOps(model.config, model.weights())
    return forward.trunk(ops, model.config, torch.arange(20)[None]).abs().max()


@pytest.mark.parametrize(
    "factors",
    [
        {FIRST + "mlp.down_proj": 2e5},
        {FIRST + "mlp.gate_proj": 1e3, FIRST + "mlp.up_proj": 1e3},
        {FIRST + "mlp.gate_proj": 2e5},
        {FIRST + "self_attn.v_proj": 2e5},
        {"model.embed_tokens": 2e5, FIRST + "self_attn.o_proj": 2e5},
    ],
    ids=["residual", "gated", "gate", "values", "embedding"],
)
def test_activations_above_65504_are_rescaled(tmp_path, factors):
    model = magnified(factors)
    assert residual_peak(model) > 65504
    assert decoder_error(model, export(model, tmp_path / "bundle")) < CLOSE


def test_scores_that_large_biases_raise_keep_their_differences(tmp_path):
    model = packed_decoder("qwen2-yarn", widths=(4,), tie_word_embeddings=False)
    slowest = model.config.bodies(Attention)[0].head_dim - 1
    weights, prefix = model.weights(), FIRST + "self_attn."
    weights[prefix + "q_proj.bias"][slowest] = weights[prefix + "k_proj.bias"][slowest] = 400
    weights[prefix + "k_proj.weight"].row_scale[slowest] = 0  # Scores are 70,000, give or take 2.
    assert decoder_error(model, export(model, tmp_path / "bundle")) < CLOSE


@pytest.mark.parametrize(
    ("factors", "culprit"),
    [
        ({FIRST + "self_attn.q_proj": 1e3, FIRST + "self_attn.k_proj": 1e3}, FIRST + "self_attn"),
        ({"lm_head": 1e5}, "lm_head"),
    ],
)
def test_what_cannot_be_rescaled_is_refused_by_name(tmp_path, factors, culprit):
    with pytest.raises(InputError, match=f"{culprit} has .* fp16"):
        export(magnified(factors), tmp_path / "bundle")
    assert not (tmp_path / "bundle").exists()


def test_tokens_too_far_apart_for_one_scale_are_refused_by_name():
    with pytest.raises(InputError, match=r"layer has activations from 1.0e-02 to 1.0e\+08"):
        ranges.Ranges().measure("layer", torch.tensor([[[1e8], [1e-2]]]))


def test_an_overflow_that_the_sample_missed_is_an_error_and_not_garbage(tmp_path, monkeypatch):
    ordinary = ranges.measure_ranges(magnified({}))
    monkeypatch.setattr(decoder_export, "measure_ranges", lambda model: ordinary)
    bundle = export(magnified({FIRST + "mlp.down_proj": 2e5}), tmp_path / "bundle")
    with pytest.raises(InputError, match="overflowed"):
        backend.open_decoder(bundle, False).feed(list(range(20)))
