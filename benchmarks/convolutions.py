"""Time image networks in ONNX Runtime: compressed, dense in float32, and in the runtime's int8.

Times are medians over interleaved runs of one image, and each peak is from a process of its
own.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from onnxruntime import quantization
from torch import nn

import jlcm
from benchmarks import networks, processes
from benchmarks.kernel import median_seconds
from benchmarks.tables import Row, publish_matching

ALPHA = 3.9
IMAGE = np.random.default_rng(0).standard_normal((1, 3, 224, 224), np.float32)
LOADERS = {name: network.load for name, network in networks.NETWORKS.items()}
LOADERS["ResNet-50"] = networks.from_hub("microsoft/resnet-50")
# A child's usual count of its peak starts from its parent's size, and this one does not.
_PEAK = """
import re, sys, numpy, onnxruntime
options = onnxruntime.SessionOptions()
options.register_custom_ops_library(sys.argv[2])
session = onnxruntime.InferenceSession(sys.argv[1], options)
for _ in range(2):
    session.run(None, {session.get_inputs()[0].name: numpy.ones((1, 3, 224, 224), "float32")})
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


class OneImage(quantization.CalibrationDataReader):
    def __init__(self) -> None:
        self._batches = iter([{"x": IMAGE}])

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self._batches, None)


def export(model: nn.Module, folder: Path, convolutional: bool) -> list[Path]:
    """Ours, the dense model and int8."""
    example, dense, int8 = (torch.from_numpy(IMAGE),), folder / "dense.onnx", folder / "int8.onnx"
    torch.onnx.export(model, example, dense, input_names=["x"], verbose=False)
    if convolutional:  # The runtime's manual gives each kind of network its own method.
        quantization.quantize_static(
            dense,
            int8,
            OneImage(),
            quantization.QuantFormat.QOperator,
            activation_type=quantization.QuantType.QUInt8,
        )
    else:
        quantization.quantize_dynamic(dense, int8)
    packed = jlcm.compress(
        model, alpha=ALPHA, calibration="none", effort="fast", example_inputs=example
    )
    return [
        jlcm.export(packed, "onnx", folder / "ours", example_inputs=example) / "model.onnx",
        dense,
        int8,
    ]


def open_run(path: Path, threads: int) -> Callable[[], object]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("jlcm.threads", str(threads))
    options.add_session_config_entry("session.force_spinning_stop", "1")  # free the cores
    options.register_custom_ops_library(str(jlcm.onnx_ops_library()))
    session = onnxruntime.InferenceSession(path, options)
    return lambda: session.run(None, {session.get_inputs()[0].name: IMAGE})


def measure(name: str, args: argparse.Namespace) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        paths = export(LOADERS[name](args.cache), Path(folder), "ViT" not in name)
        # With one thread, its own time is steadier than the wall's.
        clock = time.thread_time if args.threads == 1 else time.perf_counter
        seconds = median_seconds(
            [open_run(path, args.threads) for path in paths], args.repeats, clock
        )
        peaks = [
            processes.python("-c", _PEAK, path, jlcm.onnx_ops_library()).json() for path in paths
        ]
    cells = (f"{x * 1e3:.1f} ms, {peak >> 10} MB" for x, peak in zip(seconds, peaks, strict=True))
    row = dict(zip([f"α = {ALPHA}", "float32", "int8"], cells, strict=True))
    ours, dense, int8 = seconds
    return row | {"Against float32": f"{dense / ours:.2f}×", "Against int8": f"{int8 / ours:.2f}×"}


def main() -> None:
    parser = networks.parser_for(__doc__, photos=False)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=15)
    args = parser.parse_args()
    rows = {name: partial(measure, name, args) for name in LOADERS}
    publish_matching("speed of image networks", rows, args.only)


if __name__ == "__main__":
    main()
