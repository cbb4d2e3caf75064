"""The time and memory that compressing a language model will take, known before it starts."""

import time

import torch

from jlcm.compression.arithmetic import fast, fast_dtype
from jlcm.compression.capacity import OVERHEAD
from jlcm.compression.decoders.windows import WINDOW
from jlcm.compression.efforts import Effort
from jlcm.decoder.config import DecoderConfig

# Matrix-product operations that take as long as the element-wise work on one weight.
_DATA_FREE_COST = 4000
_EFFICIENCY = 0.4  # Of a bare product's speed, once attention and element-wise work are counted.


def _operations_per_second(device: torch.device) -> float:
    x = fast(torch.ones(768, 768, device=device))
    times = []
    for _ in range(4):
        start = time.perf_counter()
        float((x @ x)[0, 0])
        times.append(time.perf_counter() - start)
    return 2 * 768**3 / min(times)


def expected_seconds(
    config: DecoderConfig, effort: Effort | None, written_tokens: int, device: torch.device
) -> float:
    """A rough figure, from operation counts and a short timing. No effort means no data."""
    weights = config.parameters
    operations = float(_DATA_FREE_COST * weights)
    if effort is not None:
        widths = [group[0].columns for layer in config.blocks for group in layer.linears()]
        squares, cubes = (sum(width**power for width in widths) for power in (2, 3))
        # Surveying is three passes, calibrating two with two Hessians, and distilling three.
        products = effort.calibration_tokens * 2 * (weights + squares)
        products += (effort.survey_tokens + effort.distillation_tokens) * 3 * weights
        products += written_tokens * 2 * weights  # Decoding's thin products run at half the speed.
        solver = (6 + 6 * effort.rounds) * weights * config.hidden_size + cubes
        operations += 2 * products / _EFFICIENCY + 6 * solver
    return operations / _operations_per_second(device)


def distillation_bytes(config: DecoderConfig, effort: Effort, device: torch.device) -> int:
    """Distillation is the one step that cannot stream: gradients cross every block."""
    item = fast_dtype(device).itemsize
    activations = 4 * WINDOW * config.layers * (14 * config.hidden_size + 6 * config.widest)
    teacher = (4 + item) * effort.distillation_tokens * config.hidden_size
    return item * config.parameters + activations + teacher + OVERHEAD
