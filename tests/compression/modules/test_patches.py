"""A layer's matrix times its sampled inputs must be the layer's own output."""

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from jlcm.compression.modules.batches import Call
from jlcm.compression.modules.lockstep import in_lockstep
from jlcm.compression.modules.patches import sample_inputs
from jlcm.palette.layers import to_matrix
from tests.modules import PaddedConv

torch.manual_seed(0)
LAYERS = [
    (nn.Linear(5, 7), (2, 3, 5)),
    (Conv1D(7, 5), (2, 3, 5)),
    (nn.Conv1d(4, 6, 4, padding="same", dilation=3), (2, 4, 15)),
    (nn.Conv1d(4, 6, 3, padding=2, padding_mode="reflect"), (2, 4, 9)),
    (
        nn.Conv2d(4, 6, (3, 2), stride=(2, 3), padding=(1, 2), dilation=(1, 2), groups=2),
        (2, 4, 9, 8),
    ),
    (PaddedConv(4, 8, 3, groups=4), (2, 4, 5, 5)),
    (nn.Conv3d(2, 3, 2, padding="valid"), (1, 2, 3, 4, 5)),
    (nn.ConvTranspose1d(4, 6, 3, stride=2, padding=3), (2, 4, 9)),
    (nn.ConvTranspose2d(4, 6, (3, 2), 3, 1, (2, 1), groups=2, dilation=2), (2, 4, 5, 4)),
]


@pytest.mark.parametrize(("layer", "shape"), LAYERS, ids=lambda x: type(x).__name__)
@torch.no_grad()
def test_patches_reproduce_the_layer(layer, shape):
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    ((_, ((product,),)),) = in_lockstep([layer], [Call((x,))], ["weight"])
    patches = sample_inputs(product, 10**6, 0)
    rows = to_matrix(layer, layer.weight).unflatten(0, (len(patches), -1))
    found = (rows @ patches.mT).flatten(0, 1).T + layer.bias
    wanted = layer(x).movedim(product.axis, -1).flatten(0, -2)
    assert torch.allclose(found, wanted, atol=1e-5)
    assert sample_inputs(product, 5, 0).shape[1] == 5
