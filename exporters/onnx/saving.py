"""Writing the graph, and telling the manifest what it takes to run it."""

from pathlib import Path
from typing import Any

from onnx import ModelProto

from jlcm.backends.contract import Exported

from .functions import KERNEL_OPS, PACKED_CONV
from .linking import called
from .names import DATA, MODEL

# What ONNX Runtime's own Android and iOS packages ask for.
_REQUIRES = {"android_api": 24, "abis": ["arm64-v8a", "armeabi-v7a", "x86_64"], "ios": "15.1"}
_OLDEST_RUNTIME = "1.23"  # The first with opset 23.
_OLDEST_WITH_RECURRENCE = "1.26"  # Its functions call the runtime's operators for them.


def save_model(proto: ModelProto, folder: Path, interface: dict[str, Any]) -> Exported:
    """`interface` names the inputs and outputs. The data file must be complete."""
    (folder / MODEL).write_bytes(proto.SerializeToString(deterministic=True))
    recurs = not called(proto.graph.node).isdisjoint(("Convolution", "DeltaRule"))
    runtime = {
        "model": MODEL,
        "data": DATA,
        "onnxruntime": _OLDEST_WITH_RECURRENCE if recurs else _OLDEST_RUNTIME,
        "uses_kernel": not called(proto.graph.node).isdisjoint([*KERNEL_OPS, PACKED_CONV]),
        **interface,
    }
    return Exported((folder / DATA).stat().st_size, dict(_REQUIRES), runtime)
