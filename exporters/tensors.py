"""Torch tensors as the kernel reads them, and writing them to a file, each once."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jlcm.decoder.layers import Convolution, DeltaRule


def identity(tensor: Tensor) -> Hashable:
    """Equal for tied tensors, even where torch has wrapped them apart.

    It holds an address, so it means nothing once the tensor is freed.
    """
    return (tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride())


def bytes_of(tensor: Tensor) -> np.ndarray:
    """As flat uint8, with no copy if the tensor is contiguous and on the CPU."""
    return tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()


def taps_and_bias(convolution: Convolution, weights: Mapping[str, Any]) -> Tensor:
    """`jlcm_convolution.weights`, in float32."""
    taps = weights[f"{convolution.name}.weight"].float().view(convolution.channels, -1).T
    bias = weights.get(f"{convolution.name}.bias", torch.zeros(convolution.channels))
    return torch.cat([taps, bias.float()[None]])


def decay_rows(rule: DeltaRule, weights: Mapping[str, Any]) -> Tensor:
    """`jlcm_delta_rule.decays`, in float32."""
    return torch.stack([weights[name].float() for name in rule.decay_names])
