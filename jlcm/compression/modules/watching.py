"""Seeing each product that a module computes, whichever layer or `forward` asks for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode, redispatch_function

from jlcm.palette.layers import TRANSPOSED_CONVOLUTIONS, is_conv1d

_OPERANDS = ("input", "weight", "bias", "stride", "padding")
_SIGNATURES: dict[Any, tuple[str, tuple[str, ...]]] = {
    functional.linear: ("linear", _OPERANDS[:3]),
    torch.addmm: ("addmm", ("bias", "input", "weight")),
    functional.embedding: ("lookup", _OPERANDS[:2]),
    **dict.fromkeys(
        (torch.conv1d, torch.conv2d, torch.conv3d),
        ("convolution", (*_OPERANDS, "dilation", "groups")),
    ),
    **dict.fromkeys(
        (torch.conv_transpose1d, torch.conv_transpose2d, torch.conv_transpose3d),
        ("transposed", (*_OPERANDS, "output_padding", "groups", "dilation")),
    ),
}


@dataclass(frozen=True)
class Product:
    """One use of the parameter `name` as a matrix."""

    name: str
    kind: str
    input: Tensor
    weight: Tensor
    bias: Tensor | None = None
    stride: Any = 1
    padding: Any = 0
    dilation: Any = 1
    output_padding: Any = 0
    groups: int = 1

    @property
    def axis(self) -> int:
        """That of the channels, in the input and the output, counted from the end."""
        return 1 - self.weight.ndim


def kinds_of(layer: nn.Module) -> tuple[str, ...]:
    """The products that read this layer's weight as `to_matrix` does."""
    if isinstance(layer, TRANSPOSED_CONVOLUTIONS):
        return ("transposed",)
    return ("addmm",) if is_conv1d(layer) else ("linear", "lookup", "convolution")


def owner_of(module: nn.Module, name: str) -> nn.Module:
    return module.get_submodule(name.rpartition(".")[0])


class Watcher(TorchFunctionMode):
    """Hands every torch call to `see`, with the product that it makes of one of `weights`."""

    def __init__(self, module: nn.Module, weights: Sequence[str]) -> None:
        super().__init__()
        self._watched = {
            id(module.get_parameter(name)): (name, kinds_of(owner_of(module, name)))
            for name in weights
        }

    def see(self, func: Callable[..., Any], args: Any, kwargs: Any, product: Product | None) -> Any:
        return func(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.multi_head_attention_forward:  # Its products are inside it.
            with self:
                return redispatch_function(func, types, args, kwargs or {})
        return self.see(func, args, kwargs or {}, self._product(func, args, kwargs or {}))

    def _product(self, func: Any, args: Any, kwargs: Mapping[str, Any]) -> Product | None:
        kind, keys = _SIGNATURES.get(func, ("", ()))
        if not kind or (kind == "addmm" and kwargs):
            return None
        given = dict(zip(keys, args, strict=False)) | {k: kwargs[k] for k in keys if k in kwargs}
        weight = given["weight"]
        base = weight._base
        # Cross-attention multiplies by runs of rows of one packed matrix.
        if kind == "linear" and base is not None and base.stride() == weight.stride():
            weight = base if base.shape[1:] == weight.shape[1:] else weight
        name, kinds = self._watched.get(id(weight), ("", ()))
        return Product(name, kind, **given) if kind in kinds else None
