"""Convolutions run from packed weights, and are held to torch's own on the dense weights."""

import copy

import onnx
import pytest
import torch
from torch import nn

from jlcm.backends.contract import ExportOptions
from jlcm.backends.registry import find_backend
from jlcm.bundles.exporting import export_bundle
from jlcm.bundles.validation import relative_error
from jlcm.errors import InputError
from jlcm.palette.layers import install
from jlcm.palette.layout import Layout
from jlcm.storage.bundle import Bundle
from tests.factories import packed_module, random_palette

ON_KERNEL = 7  # Calls, of which two share a layer.


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.twice = nn.Conv2d(96, 96, 3, padding=1)
        self.signal = nn.Conv1d(96, 20, 3, stride=2, padding=2, bias=False)
        self.ragged = nn.Conv2d(70, 65, 1, stride=2)
        self.grouped = nn.Conv2d(96, 96, 3, groups=4)
        self.others = nn.ModuleList(
            [
                nn.Conv2d(96, 33, (3, 2), stride=(2, 1), padding=(0, 2), dilation=(1, 3)),
                nn.Conv2d(96, 16, (2, 3), padding="same"),
                nn.Conv2d(96, 8, 3, padding=(1, 2), padding_mode="reflect"),
            ]
        )
        self.grouped.padding, self.grouped.dilation = 2, (2,)  # As when a backbone is dilated.

    def forward(self, x):
        ys = [self.twice(self.twice(x)), self.signal(x.flatten(2)), self.ragged(x[:, :70])]
        return *ys, self.grouped(x), *(layer(x) for layer in self.others)


@pytest.fixture(scope="module")
def twins():
    dense = Branches().eval().requires_grad_(False)
    packed = copy.deepcopy(dense)
    layers = [(name, x) for name, x in dense.named_modules() if hasattr(x, "kernel_size")]
    for number, (name, layer) in enumerate(layers):
        scales = layer.in_channels if layer.groups == 1 and number != 1 else 0
        shape, bits = layer.weight.flatten(1).shape, 2 + number % 4
        layout = Layout(*shape, bits, 8, number != 2, scales, scales > 0, trellis=number % 2 == 0)
        install(packed, f"{name}.weight", palette := random_palette(layout))
        layer.weight.copy_(palette.dense().view_as(layer.weight))
    return packed_module(packed), dense


@pytest.mark.filterwarnings("ignore:Using padding='same'", "ignore:a portable ExecuTorch bundle")
@pytest.mark.parametrize("target", ["onnx", "executorch"])
@pytest.mark.parametrize(("portable", "limit"), [(False, 0.02), (True, 1e-3)])
def test_every_kind_of_window_matches_torch(twins, tmp_path, target, portable, limit):
    (packed, dense), (example, x) = twins, torch.randn(2, 2, 96, 9, 7)
    export_bundle(packed, target, tmp_path / "bundle", ExportOptions(portable=portable), example)
    bundle = Bundle.open(tmp_path / "bundle")

    found = find_backend(target).open_module(bundle, portable).run([x.numpy()])

    for y, expected in zip(found, dense(x), strict=True):
        assert y.shape == expected.shape and relative_error(y, expected.numpy()) < limit
    stored = sum(x.nbytes for x in packed.state_dict().values())
    assert bundle.manifest["weight_bytes"] < stored + 20_000  # The mixing matrix, and alignment.
    if target == "onnx":
        nodes = onnx.load(bundle.path("model.onnx"), load_external_data=False).graph.node
        kinds = [node.op_type for node in nodes if node.domain == "jlcm"]
        assert (kinds.count("PackedConv"), kinds.count("Expand")) == (ON_KERNEL, 1)
    else:
        assert ("jlcm::conv2d.out" in bundle.runtime["operators"]) != portable


def test_an_input_with_other_channels_is_refused(twins):
    with pytest.raises(InputError, match="96 input channels"):
        twins[0].twice(torch.randn(1, 64, 5, 5))


def test_a_convolution_in_a_branch_runs_on_the_kernel(tmp_path):
    class Branching(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Conv2d(32, 32, 3, padding=1)

        def forward(self, x):
            return torch.cond(x.sum() > 0, lambda x: self.layer(x), lambda x: -x, (x,))

    module, x = packed_module(Branching().eval()), torch.rand(1, 32, 5, 5)
    export_bundle(module, "onnx", tmp_path / "bundle", ExportOptions(), x)
    bundle = Bundle.open(tmp_path / "bundle")

    (y,) = find_backend("onnx").open_module(bundle, False).run([x.numpy()])

    assert bundle.runtime["uses_kernel"]
    assert relative_error(y, module.layer(x).detach().numpy()) < 0.02
