"""The basis in which a layer is rounded: its column scale and mixing.

With x' = mix(c ⊙ x) and W' = mix(W / c), W'·x' is still W·x. The scale balances large inputs
against large weights, and mixing spreads what outliers remain (QuIP, Chee et al. 2023).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from jlcm.compression.settings import SEED
from jlcm.palette.mixing import mix_channels

_SCALE_LIMIT = 64.0  # How far one column's scale may stray from the others'.


@dataclass(frozen=True)
class Basis:
    column_scale: Tensor | None = None  # fp16, one for each equal run of columns.
    mix: bool = False

    @cached_property
    def stored_scale(self) -> Tensor | None:
        """One copy on the CPU, where palettes live, for all the layers that share it."""
        return None if self.column_scale is None else self.column_scale.cpu()

    def _scale(self, columns: int) -> Tensor | float:
        if self.column_scale is None:
            return 1.0
        return self.column_scale.float().repeat_interleave(columns // len(self.column_scale))

    def _mixed(self, x: Tensor) -> Tensor:
        channels = 0 if self.column_scale is None else len(self.column_scale)
        return mix_channels(x, channels) if self.mix else x

    def weights(self, weight: Tensor) -> Tensor:
        """W' from W [rows, columns]."""
        return self._mixed(weight.float() / self._scale(weight.shape[-1]))

    def inputs(self, x: Tensor) -> Tensor:
        """x' from x [..., columns]."""
        return self._mixed(x * self._scale(x.shape[-1]))

    def hessian(self, hessian: Tensor) -> Tensor:
        """X'ᵀX' from XᵀX."""
        return self.inputs(self.inputs(hessian).mT)

    def scaled(self, energy: Tensor) -> Tensor:
        """The inputs' energy once they are scaled, and before they are mixed."""
        return energy * self._scale(len(energy)) ** 2

    def importance(self, energy: Tensor) -> Tensor | None:
        """The diagonal of X'ᵀX' for independent inputs, or None if mixing has levelled it."""
        return None if self.mix else self.scaled(energy)


def column_power(weight: Tensor) -> Tensor:
    """Each column's summed square, with every row brought to the same size first."""
    total = weight.new_zeros(weight.shape[1], dtype=torch.float32)
    for slab in weight.split(1024):
        total += torch.nn.functional.normalize(slab.float(), dim=1, eps=1e-20).square_().sum(0)
    return total


def choose_basis(power: Tensor, energy: Tensor | None, scales: int, mixed: bool) -> Basis:
    """From each column's `column_power` and its input's mean square, c = (power / energy)^¼.

    Error feedback on mixed inputs leaves an error that follows the determinant of their Hessian,
    and not its trace. The energy then drops out, so give none: c = power^½.
    """
    if scales == 0:
        return Basis(None, mixed)

    def level(values: Tensor) -> Tensor:
        runs = values.float().view(scales, -1).mean(1)
        return (runs + 1e-6 * runs.mean() + 1e-30).log()

    exponent = level(power) / 2 if energy is None else (level(power) - level(energy)) / 4
    scale = (exponent - exponent.mean()).exp().clamp(1 / _SCALE_LIMIT, _SCALE_LIMIT)
    if mixed:
        # Random signs keep columns that share an offset from piling onto one output.
        signs = torch.randint(2, (scales,), generator=torch.Generator().manual_seed(SEED))
        scale = scale * (2 * signs - 1).to(scale)
    return Basis(scale.half(), mixed)
