"""A checkpoint as llama.cpp or coremltools would leave it, saved dense for `jlcm eval`.

Every matrix is compressed, the tied embedding included, by the peer's own code. For llama.cpp
that is `ggml_quantize_chunk` in libggml-base, with an importance matrix from 32 windows of
the calibration text.
"""

import argparse
import ctypes
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import gguf
import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from jlcm.checkpoints.checkpoint import Checkpoint, open_checkpoint
from jlcm.compression.arithmetic import FastOps
from jlcm.compression.decoders.calibration_text import calibration_windows
from jlcm.decoder import forward
from jlcm.progress import track
from jlcm.storage.atomic import staged_folder

IMPORTANCE_TOKENS = 32 * 512
COREML_GROUP_ROWS = 16


@dataclass
class _Listener(FastOps):
    energy: dict[str, Tensor] = field(default_factory=dict)

    def hear(self, names: Sequence[str], x: Tensor) -> None:
        for name in names:
            total = self.energy.get(f"{name}.weight", 0)
            self.energy[f"{name}.weight"] = total + x.float().square().mean((0, 1))

    def project(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        self.hear(names, x)
        return super().project(names, x)


def importance_matrix(checkpoint: Checkpoint, text: Path) -> dict[str, Tensor]:
    """The mean square of each layer's inputs."""
    config = checkpoint.config
    windows = calibration_windows(text, checkpoint).spread(IMPORTANCE_TOKENS)
    ops = _Listener(config, dict(checkpoint))
    for batch in track(list(windows.slices()), "importance matrix"):
        x = forward.trunk(ops, config, windows.tokens[batch])
        ops.hear([config.head], ops.norm(config.final_norm, x))
    return ops.energy


def llama_cpp(
    weight: Tensor, importance: Tensor, kind: str, ggml: ctypes.CDLL
) -> tuple[Tensor, int]:
    """The restored matrix and its stored bytes. Rows are joined to fill 256-wide blocks."""
    quant = gguf.GGMLQuantizationType[kind]
    block, block_bytes = gguf.GGML_QUANT_SIZES[quant]
    joined = block // math.gcd(block, weight.shape[1])
    rows = np.ascontiguousarray(weight.float().numpy().reshape(-1, joined * weight.shape[1]))
    weights = np.tile(importance.numpy(), joined)
    stored = np.empty((len(rows), rows.shape[1] // block * block_bytes), np.uint8)
    source, target, matrix = (ctypes.c_void_p(x.ctypes.data) for x in (rows, stored, weights))
    sizes = map(ctypes.c_int64, (0, *rows.shape))
    ggml.ggml_quantize_chunk(int(quant), source, target, *sizes, matrix)
    return torch.from_numpy(gguf.quants.dequantize(stored, quant)).view(weight.shape), stored.nbytes


def coremltools(weight: Tensor, bits: int) -> tuple[Tensor, int]:
    """Its data-free k-means palettizer, with grouped palettes and a scale for each channel."""
    from coremltools.optimize.torch import palettization

    layer = torch.nn.Sequential(torch.nn.Linear(weight.shape[1], len(weight), bias=False))
    layer[0].weight.data = weight.float()
    options = {
        "n_bits": bits,
        "granularity": "per_grouped_channel",
        "group_size": COREML_GROUP_ROWS,
        "enable_per_channel_scale": True,
    }
    config = palettization.PostTrainingPalettizerConfig.from_dict({"global_config": options})
    restored = palettization.PostTrainingPalettizer(layer, config).compress()[0].weight.data
    tables = len(weight) // COREML_GROUP_ROWS << bits
    return restored, weight.numel() * bits // 8 + 2 * (tables + len(weight))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("method", help="a ggml type such as IQ4_XS, or coremltools-BITS")
    parser.add_argument("output", type=Path)
    parser.add_argument("--calibration", type=Path, required=True)
    parser.add_argument("--ggml", help="the path of libggml-base")
    args = parser.parse_args()
    checkpoint = open_checkpoint(args.model)
    weights, palettized = dict(checkpoint), args.method.startswith("coremltools-")
    kept = args.output.with_name("importance.safetensors")
    if not palettized and not kept.exists():
        safetensors.torch.save_file(importance_matrix(checkpoint, args.calibration), kept)
    size = 0
    for name, weight in track(list(weights.items()), args.method):
        if weight.ndim == 1:
            stored = 2 * len(weight)
        elif palettized:
            weights[name], stored = coremltools(weight, int(args.method[-1]))
        else:
            importance = safetensors.torch.load_file(kept).get(name, torch.ones(weight.shape[1]))
            weights[name], stored = llama_cpp(
                weight, importance, args.method, ctypes.CDLL(args.ggml)
            )
        size += stored
    with staged_folder(args.output) as folder:
        safetensors.torch.save_file(weights, folder / "model.safetensors")
        for name, content in checkpoint.assets.items():
            (folder / name).write_bytes(content)
    print(json.dumps({"bits": round(8 * size / checkpoint.config.parameters, 2)}))


if __name__ == "__main__":
    main()
