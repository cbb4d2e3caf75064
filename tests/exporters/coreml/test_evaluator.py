"""The stand-in for Core ML, against torch and against coremltools' own files."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from jlcm.errors import InputError
from jlcm_exporters.coreml.blobs import WEIGHTS, BlobWriter
from jlcm_exporters.coreml.evaluator import Evaluator
from tests.exporters.coreml.support import ct, saved_operations, specification

FUNCTIONS = {
    "avg_pool": lambda x: functional.avg_pool2d(x, 3, 2, 1, count_include_pad=False),
    "avg_pool_padded": lambda x: functional.avg_pool2d(x, 3, 2, 1),
    "max_pool": lambda x: functional.max_pool2d(x, 3, 2, 1, ceil_mode=True),
    "nearest": lambda x: functional.interpolate(x, scale_factor=2.0),
    "bilinear": lambda x: functional.interpolate(x, scale_factor=2.0, mode="bilinear"),
    "corners": lambda x: functional.interpolate(x, (9, 12), mode="bilinear", align_corners=True),
    "shuffle": lambda x: functional.pixel_shuffle(x, 2),
    "replicate": lambda x: functional.pad(x, (1, 2, 0, 1), "replicate"),
    "group_norm": lambda x: functional.group_norm(x, 2),
    "instance_norm": functional.instance_norm,
    "layer_norm": lambda x: functional.layer_norm(x, (6, 8)),
    "normalize": functional.normalize,
    "gelu": functional.gelu,
    "gelu_tanh": lambda x: 0.5 * x * (1 + torch.tanh(0.7978846 * (x + 0.044715 * x**3))),
    "hardswish": functional.hardswish,
    "relu6": lambda x: functional.relu6(x * 5),
    "leaky_relu": functional.leaky_relu,
    "elu": functional.elu,
    "softplus": functional.softplus,
    "log_softmax": lambda x: x.log_softmax(1),
    "cumsum": lambda x: x.cumsum(2),
    "strided": lambda x: x[:, 1, ::2, 1:-1].flip(1).repeat(1, 2, 1),
    "stack": lambda x: torch.stack(x.split([1, 1, 2], 1)[:2], -1),
    "where": lambda x: torch.where(x > 0, x.abs().sqrt(), x.erf()),
    "take": lambda x: x.gather(3, x.argmax(3, keepdim=True)),
    "attention": lambda x: functional.scaled_dot_product_attention(x, x, x, is_causal=True),
}


def convert(source, folder, **options):
    """A package that coremltools wrote by itself."""
    model = ct.convert(
        source, minimum_deployment_target=ct.target.iOS18, skip_model_load=True, **options
    )
    model.save(str(folder / "model.mlpackage"))
    return folder / "model.mlpackage"


def one_operation(folder, build):
    mil = ct.converters.mil.mil
    inputs = [mil.Builder.TensorSpec((16,), mil.types.fp16)]
    source = mil.Builder.program(inputs, opset_version=ct.target.iOS18)(
        lambda x: build(mil.Builder, x)
    )
    return convert(source, folder, pass_pipeline=ct.PassPipeline.EMPTY)


def test_operations_match_torch(tmp_path):
    class All(nn.Module):
        def forward(self, x):
            return tuple(function(x) for function in FUNCTIONS.values())

    x = torch.randn(1, 4, 6, 8, generator=torch.Generator().manual_seed(0))
    exported = torch.export.export(All(), (x,)).run_decompositions({})
    package = convert(exported, tmp_path, compute_precision=ct.precision.FLOAT32)
    found = Evaluator().open(package, None).predict({"x": x.numpy()})
    for (name, function), y in zip(FUNCTIONS.items(), found.values(), strict=True):
        np.testing.assert_allclose(y, function(x).numpy(), atol=1e-4, err_msg=name)


def test_every_result_is_rounded_to_fp16(tmp_path):
    def there_and_back(mb, x):
        return mb.sub(x=mb.add(x=x, y=np.float16(2048)), y=np.float16(2048), name="y")

    function = Evaluator().open(one_operation(tmp_path, there_and_back), None)
    found = function.predict({"x": np.resize([0.5, 2.5, 65000], 16)})["y"]
    assert found[:3].tolist() == [0, 2, np.inf]


def test_an_operation_that_it_lacks_is_an_error(tmp_path):
    package = one_operation(tmp_path, lambda mb, x: mb.random_normal(shape=mb.shape(x=x)))
    assert "random_normal" in {op.type for op in saved_operations(specification(package))}
    with pytest.raises(InputError, match="random_normal, which jlcm's evaluator lacks"):
        Evaluator().open(package, None)


def test_a_short_weight_file_is_refused(tmp_path):
    package = one_operation(tmp_path, lambda mb, x: mb.mul(x=x, y=np.arange(16, dtype="f2")))
    (package / WEIGHTS).write_bytes((package / WEIGHTS).read_bytes()[:-2])
    with pytest.raises(InputError, match="damaged"):
        Evaluator().open(package, None)


def test_the_weight_file_is_byte_for_byte_what_coremltools_writes(tmp_path):
    from coremltools.libmilstoragepython import _BlobStorageWriter
    from coremltools.optimize._utils import pack_elements_into_bits

    theirs = _BlobStorageWriter(str(tmp_path / "theirs"))
    with (tmp_path / "ours").open("wb") as file:
        ours = BlobWriter(file)
        for bits in (1, 2, 3, 4, 6, 8):
            indices = np.random.default_rng(bits).integers(1 << bits, size=37, dtype=np.uint8)
            offset = ours.add(pack_elements_into_bits(indices, bits), f"UINT{bits}", -37 * bits % 8)
            assert offset == getattr(theirs, f"write_uint{bits}_data")(indices)
        for kind in ("int8", "int16", "uint16", "int32", "uint32"):
            values = np.arange(5, dtype=kind)
            assert ours.add(values, kind.upper()) == getattr(theirs, f"write_{kind}_data")(values)
        values = np.arange(5, dtype=np.float32)
        assert ours.add(values, "FLOAT32") == theirs.write_float_data(values)
        values = values.astype(np.float16)
        assert ours.add(values, "FLOAT16") == theirs.write_fp16_data(values.view(np.uint16))
    del theirs
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "theirs").read_bytes()
