"""The ways that people wrap and parametrise layers: each is compressed, or told its true cause."""

from dataclasses import make_dataclass

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import jlcm
from tests.modules import correlated, error, perceptron

pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated")

Result = make_dataclass("Result", ["scores"])


class Boxed(nn.Sequential):
    def forward(self, x):
        return Result(super().forward(x))


@pytest.mark.parametrize(
    "change",
    [lambda layer: prune.l1_unstructured(layer, "weight", 0.3), nn.utils.weight_norm],
    ids=["pruned", "weight-norm"],
)
def test_a_layer_whose_weight_is_computed_by_a_hook_stays_right(change):
    net = perceptron(64, 64, 128, 128)
    change(net[0])
    assert error(jlcm.compress(net, alpha=1.4), net, correlated(16, 64)) < 0.01


@pytest.mark.filterwarnings("error:no gradient")
def test_calibration_sees_the_tensors_in_a_dataclass():
    net, x = Boxed(*perceptron(64, 64, 64)).eval(), correlated(256, 64)
    found = jlcm.compress(net, alpha=2, calibration=x, effort="fast")(x).scores
    assert (found - net(x).scores).norm() < 0.05 * found.norm()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: nn.LSTM(64, 64), "LSTM is not supported"),
        (lambda: nn.ModuleList([nn.GRU(64, 128), nn.Linear(128, 64)]), "GRU is not supp.*no width"),
        (lambda: parametrizations.weight_norm(nn.Linear(64, 64)), "remove the parametrisation"),
        (lambda: torch.jit.script(perceptron(64, 64)), "TorchScript"),
    ],
    ids=["recurrent", "mostly-recurrent", "parametrised", "scripted"],
)
def test_a_module_that_cannot_shrink_is_told_which_layer_is_the_cause(build, cause):
    with pytest.raises(jlcm.InputError, match=cause):
        jlcm.compress(build(), alpha=3)
