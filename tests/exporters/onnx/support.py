"""Exporting a bundle, and opening it as someone without jlcm would."""

from functools import partial

import onnx
import onnxruntime
import torch

from jlcm_exporters.onnx import backend
from tests.exporters.support import exported

CONTEXT = 96
TOKENS = torch.randint(2, 320, (CONTEXT,), generator=torch.Generator().manual_seed(0)).tolist()


export = partial(exported, "onnx", context=CONTEXT)


def plain_session(model, kernel):
    options = onnxruntime.SessionOptions()
    if kernel:
        options.register_custom_ops_library(str(backend.ops_library()))
    return onnxruntime.InferenceSession(model, options)


def stored_tensors(bundle):
    initializers = onnx.load(bundle.path("model.onnx")).graph.initializer
    return {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in initializers}


def torch_logits(model, tokens):
    return model(torch.tensor([tokens])).logits[0].numpy()
