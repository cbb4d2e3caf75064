"""Input mixing: a block Hadamard transform that spreads outliers over their neighbours."""

import numpy as np
import torch
from torch import Tensor

from jlcm.palette.layout import MIX_WIDTH


def hadamard() -> np.ndarray:
    """The orthonormal Sylvester matrix [64, 64]. It is symmetric, and so its own inverse."""
    index = np.arange(MIX_WIDTH)
    odd = np.bitwise_count(index[:, None] & index) % 2
    return (np.where(odd, -1, 1) / MIX_WIDTH**0.5).astype(np.float32)


HADAMARD = torch.from_numpy(hadamard())


def mix(x: Tensor, matrix: Tensor = HADAMARD) -> Tensor:
    """Transform each whole block of the last axis. Leftover columns pass through."""
    whole = x.shape[-1] // MIX_WIDTH * MIX_WIDTH
    if whole == 0:
        return x
    blocks = x[..., :whole].reshape(-1, MIX_WIDTH)
    mixed = (blocks @ matrix.to(x)).reshape(*x.shape[:-1], whole)
    return mixed if whole == x.shape[-1] else torch.cat([mixed, x[..., whole:]], dim=-1)


def mix_channels(x: Tensor, channels: int, matrix: Tensor = HADAMARD) -> Tensor:
    """`mix` across the equal runs of the last axis, such as a kernel's taps for each channel."""
    if channels in (0, x.shape[-1]):
        return mix(x, matrix)
    return mix(x.unflatten(-1, (channels, -1)).mT, matrix).mT.flatten(-2)


def unmix(rows: Tensor, column_scale: Tensor | None, matrix: Tensor | None) -> Tensor:
    """Move the column scale, and the mixing by `matrix`, from the input's side to the weights'."""
    channels = 0 if column_scale is None else len(column_scale)
    if matrix is not None:
        rows = mix_channels(rows, channels, matrix)
    if column_scale is None:
        return rows
    return (rows.unflatten(-1, (channels, -1)) * column_scale.float()[:, None]).flatten(-2)
