"""Which of a module's parameters become palettes, and why the other matrices do not."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import nn

from jlcm.compression.modules.watching import kinds_of, owner_of
from jlcm.errors import InputError
from jlcm.palette.layers import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS, to_matrix
from jlcm.palette.layout import MIX_WIDTH, Layout
from jlcm.palette.palette import Palette
from jlcm.planning.budget import Matrix
from jlcm.planning.patterns import Patterns
from jlcm.storage.sizes import palette_bytes, stored_bytes

ANY_CONVOLUTION = CONVOLUTIONS + TRANSPOSED_CONVOLUTIONS
_TABLES = (nn.Embedding, nn.EmbeddingBag)
_MATRIX_LAYERS = (nn.Linear, nn.MultiheadAttention, *_TABLES)
_WEIGHTS_PER_COLUMN_SCALE = 128  # With fewer, its 16 bits cost more than they gain.
_USUAL_BITS = 4


def require_usable(module: nn.Module) -> None:
    if any(isinstance(layer, Palette) for layer in module.modules()):
        raise InputError("this module is already compressed; pass the original")
    for layer in module.modules():
        if isinstance(layer, torch.jit.ScriptModule) and next(layer.parameters(), None) is not None:
            raise InputError("TorchScript's layers cannot be changed; pass the original module")
        if type(layer).__module__.startswith("torch.ao.nn.quantized") and hasattr(layer, "weight"):
            raise InputError("this module is already quantized; pass the original")
    for name, tensor in module.state_dict(keep_vars=True).items():
        if nn.parameter.is_lazy(tensor) or getattr(tensor, "is_meta", False):
            raise InputError(f"{name} has no values yet; load the weights, or run the module once")
        is_parameter = isinstance(tensor, nn.Parameter)
        # A buffer may be a mask, which holds infinities.
        if (
            hasattr(tensor, "isnan")
            and (~tensor.isfinite() if is_parameter else tensor.isnan()).any()
        ):
            raise InputError(f"{name} holds NaN or infinity; download or train the model again")


def take_inventory(module: nn.Module, patterns: Patterns) -> tuple[list[Matrix], dict[str, str]]:
    """The matrices, each under the first of its names, and the reason for each left dense."""
    aliases = defaultdict(list)
    for name, parameter in module.named_parameters(remove_duplicate=False):
        if parameter.ndim > 1:
            aliases[id(parameter)].append(name)
    skipped, pinned = patterns.resolve(name for names in aliases.values() for name in names)
    matrices, dense = [], {}
    for names in aliases.values():
        bits = max((pinned[name] for name in names if name in pinned), default=None)
        if reason := "skipped by pattern" if skipped & set(names) else _obstacle(module, names):
            dense[names[0]] = reason
        elif bits is None and _is_tiny(_matrix(module, names[0])):
            dense[names[0]] = "too small to gain from a codebook"
        else:
            matrices.append(replace(_matrix(module, names[0]), pinned_bits=bits))
    if not matrices and dense:
        raise InputError(
            f"{type(module).__name__} has no matrix to compress: {why_dense(module, dense)}"
        )
    if not matrices:
        raise InputError(
            f"{type(module).__name__} has no matrix to compress; pass a module with linear, "
            "convolution or embedding layers"
        )
    return matrices, dense


def why_dense(module: nn.Module, dense: dict[str, str]) -> str:
    """The largest matrix that stays dense, and the reason."""
    name = max(dense, key=lambda name: module.get_parameter(name).numel())
    others = f" and {len(dense) - 1} more stay" if len(dense) > 1 else " stays"
    return f"{name}{others} dense ({dense[name]})"


def _obstacle(module: nn.Module, names: list[str]) -> str | None:
    parameter = module.get_parameter(names[0])
    if not parameter.is_floating_point() or parameter.numel() == 0:
        return "not a matrix of real numbers"
    layers = [owner_of(module, name) for name in names]
    if len({(kinds_of(layer), getattr(layer, "groups", 1)) for layer in layers}) > 1:
        return "shared by layers that lay it out differently"
    for name, layer in zip(names, layers, strict=True):
        if ".parametrizations." in f".{name}" or name.endswith(("_orig", "weight_g", "weight_v")):
            return "parametrised; remove the parametrisation first"
        if isinstance(layer, ANY_CONVOLUTION) and name.rpartition(".")[2] == "weight":
            continue
        if parameter.ndim > 2 or isinstance(layer, ANY_CONVOLUTION):
            return "neither a matrix nor a convolution's kernel"
        # torch's recurrent layers and parameter lists keep references of their own.
        stock = [c for c in type(layer).__mro__[:-2] if c.__module__.startswith("torch.nn.")]
        if stock and not isinstance(layer, (*_MATRIX_LAYERS, nn.Sequential)):
            return f"{stock[0].__name__} is not supported"
    return None


def _matrix(module: nn.Module, name: str) -> Matrix:
    layer = owner_of(module, name)
    rows, columns = to_matrix(layer, module.get_parameter(name)).shape
    channels = layer.in_channels if isinstance(layer, ANY_CONVOLUTION) else columns
    grouped = isinstance(layer, ANY_CONVOLUTION) and layer.groups != 1
    scaled = not grouped and rows * columns >= _WEIGHTS_PER_COLUMN_SCALE * channels
    mixes = scaled and channels >= MIX_WIDTH
    return Matrix(
        name, rows, columns, column_scales=channels if scaled else 0, mix=mixes, grouped=grouped
    )


def _is_tiny(matrix: Matrix) -> bool:
    layout = Layout(matrix.rows, matrix.columns, _USUAL_BITS, matrix.rows)
    dense = stored_bytes(matrix.name, "float16", layout.shape, 1 << 20)
    return palette_bytes(matrix.name, layout, 1 << 20) >= dense
