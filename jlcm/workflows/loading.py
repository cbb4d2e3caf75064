"""From a compressed folder to a torch module."""

from pathlib import Path

from torch import nn

from jlcm.assets import CONFIG
from jlcm.errors import InputError
from jlcm.networks.pretrained import build, settle_weights
from jlcm.palette.layers import BATCH_NORMS, FoldedNorm
from jlcm.storage.folder import DECODER, Contents, as_language_model, fill, read_folder


def load_model(folder: Path, into: nn.Module | None = None) -> nn.Module:
    if isinstance(into, type):
        raise InputError(f"into is a class; pass an instance, as in into={into.__name__}()")
    stored = read_folder(folder)
    if into is not None:
        return fill_module(into, stored)
    if stored.kind == DECODER:
        return as_language_model(stored)
    if CONFIG in stored.assets:
        settle_weights(built := build(stored.assets), stored.weights)
        return fill_module(built, stored)
    raise InputError(
        f"{folder} holds a module's weights but not its code; "
        "open it in Python with jlcm.load(folder, into=module)"
    )


def fill_module(module: nn.Module, stored: Contents) -> nn.Module:
    """`fill`, after folding each batch norm that was stored without its statistics."""
    folded = {
        path: norm
        for path, norm in module.named_modules(remove_duplicate=False)
        if type(norm) in BATCH_NORMS and norm.running_var is not None
        if f"{path}.bias" in stored.weights and f"{path}.running_var" not in stored.weights
    }
    device = next((x.device for x in module.parameters()), None)
    for path, norm in folded.items():
        scale = norm.weight if f"{path}.weight" in stored.weights else None
        module.set_submodule(path, FoldedNorm(scale, norm.bias))
    try:
        return fill(module, stored).to(device)
    except InputError:
        for path, norm in folded.items():
            module.set_submodule(path, norm)
        raise
