"""Folding and reordering must leave a module's outputs as they were."""

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from jlcm.backends.contract import Constraints
from jlcm.compression.method import Method
from jlcm.compression.modules.batches import Call
from jlcm.compression.modules.job import reorder
from jlcm.compression.modules.study import study_module, working_copy
from jlcm.planning.patterns import Patterns
from tests.modules import error, hugging_face, mobile, pictures, seasoned

torch.manual_seed(0)  # For the layers that are built as parameters of tests.


def rewritten(net, x, layout="hybrid"):
    method, module = Method("hierarchical", layout, True), working_copy(net, torch.device("cpu"))
    study = study_module(net, module, Call((x,)), Constraints(), Patterns(), method)
    reorder(study, method)
    assert error(module, net, x) < 1e-9
    return study


@pytest.mark.parametrize("layout", ["hybrid", "multi-codebook"])
def test_reordering_goes_through_norms_depthwise_layers_and_pooling_but_no_residual(layout):
    net = mobile()
    study = rewritten(net, pictures(2), layout)
    assert set(study.permutations) == {"block.0.weight", "head.0.weight"}
    assert not study.module.fc.weight.equal(net.fc.weight)
    assert ("stem.1.weight" in study.dropped) == (layout == "hybrid")


def test_a_transformers_mlp_is_reordered_and_its_attention_is_not():
    (name,) = rewritten(hugging_face("vit"), pictures(2, size=32)).permutations
    assert "fc1" in name or "intermediate" in name


@pytest.mark.parametrize(
    ("layers", "shape"),
    [
        ([Conv1D(48, 16), nn.GELU(), Conv1D(16, 48)], (2, 16)),
        ([nn.ConvTranspose1d(8, 48, 2), nn.Tanh(), nn.ConvTranspose1d(48, 8, 2)], (2, 8, 5)),
    ],
)
def test_layers_that_store_their_transpose_are_reordered(layers, shape):
    assert list(rewritten(nn.Sequential(*layers), torch.randn(shape)).permutations) == ["0.weight"]


@pytest.mark.parametrize(
    "between",
    [
        nn.LayerNorm(48),
        nn.MaxPool1d(3, 1, 1),
        nn.ZeroPad1d((1, -1)),
        nn.BatchNorm1d(48),
        nn.PReLU(48),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_nothing_is_reordered_past_a_step_that_tells_the_channels_apart(between):
    net = seasoned(nn.Sequential(nn.Linear(16, 48), between, nn.Linear(48, 16)))
    study = rewritten(net, torch.randn(2, 48, 16))
    assert not study.permutations and "1.weight" not in study.dropped


class Tapped(nn.Module):
    def __init__(self, tap):
        super().__init__()
        self.conv, self.norm, self.tap = nn.Conv1d(16, 48, 1), nn.BatchNorm1d(48), tap

    def forward(self, x):
        y = self.conv(x)
        return self.norm(y) + self.tap(self, x, y)


@pytest.mark.parametrize(
    "tap",
    [
        lambda net, x, y: y,
        lambda net, x, y: net.conv(-x),
        lambda net, x, y: net.conv.bias[:, None],
        lambda net, x, y: net.norm(y * y),
        lambda net, x, y: net.norm.running_var[:, None],
    ],
    ids=["output", "weight", "bias", "norm", "statistics"],
)
def test_a_scale_is_not_folded_into_anything_that_is_used_elsewhere(tap):
    assert "norm.weight" not in rewritten(seasoned(Tapped(tap)), torch.randn(2, 16, 5)).dropped
