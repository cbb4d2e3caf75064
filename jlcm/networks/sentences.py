"""What a sentence-transformers folder does after its encoder: pooling, and any layers after it.

The steps are kept as one asset, from which the same head is built when the model is loaded.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from jlcm.assets import parse_json
from jlcm.checkpoints.files import (
    SENTENCE_MODULES,
    names_in,
    weight_entries,
)
from jlcm.checkpoints.stores import shard_tensors
from jlcm.errors import InputError, cause_of
from jlcm.networks.processors import parameters_of

HEAD = "sentence_head.json"
EMBEDDING = "sentence_embedding"
IN_PYTHON = "load it with sentence-transformers, and pass that module to jlcm.compress"


def _pooled(mode: str, states: Tensor, mask: Tensor) -> Tensor:
    """From states [batch, length, width] and a float mask [batch, length, 1] to [batch, width]."""
    if mode == "max":
        return states.masked_fill(mask == 0, -torch.inf).amax(1)
    count = mask.sum(1, keepdim=True).clamp(min=1)
    if mode in ("cls", "lasttoken"):  # Padding may be on either side.
        shares = mask * (mask.cumsum(1) == (1 if mode == "cls" else count))
    elif mode == "weightedmean":
        shares = mask * mask.cumsum(1) / count / ((count + 1) / 2)
    else:
        shares = mask / (count if mode == "mean" else count.sqrt())
    return (states * shares).sum(1)


class _Dense(nn.Module):
    def __init__(self, step: Mapping[str, Any]) -> None:
        super().__init__()
        sizes, self.adds = (step["in_features"], step["out_features"]), step.get("use_residual")
        self.linear = nn.Linear(*sizes, bias=step.get("bias", True))
        package, _, name = step.get("activation_function", "torch.nn.Tanh").rpartition(".")
        known = name == "Identity" or name in nn.modules.activation.__all__
        if not (known and package.startswith("torch.nn")):
            raise InputError(f"its Dense layer ends in {package}.{name}, not torch's; {IN_PYTHON}")
        self.activation = getattr(nn, name)()
        projects = self.adds and sizes[0] != sizes[1]
        self.residual = nn.Linear(*sizes, bias=False) if projects else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        y = self.activation(self.linear(x))
        return y + self.residual(x) if self.adds else y


class _LayerNorm(nn.Module):
    def __init__(self, step: Mapping[str, Any]) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(step["dimension"])

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(x)


class _Normalize(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return functional.normalize(x, dim=-1)


LAYERS: dict[str, Callable[[Mapping[str, Any]], nn.Module]] = {
    "Dense": _Dense,
    "LayerNorm": _LayerNorm,
    "Normalize": lambda step: _Normalize(),
    "Dropout": lambda step: nn.Identity(),
}


class _Head(nn.Module):
    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.modes, self.width = settings["pooling"], settings["truncate_dim"]
        self.layers = nn.Sequential(*(LAYERS[step["type"]](step) for step in settings["layers"]))

    def forward(self, states: Tensor, mask: Tensor | None) -> Tensor:
        kept = (
            torch.ones_like(states[..., :1]) if mask is None else mask[..., None].to(states.dtype)
        )
        pooled = torch.cat([_pooled(mode, states, kept) for mode in self.modes], -1)
        return self.layers(pooled)[:, : self.width]


def _embed(model: Any, args: Any, kwargs: Any, output: Any) -> Any:
    from jlcm.networks.sentence_output import SentenceOutput

    given = dict(zip(parameters_of(model), args, strict=False)) | kwargs
    embedding = model.sentence_head(output[0], given.get("attention_mask"))
    asked = (getattr(output, name, None) for name in ("hidden_states", "attentions"))
    return SentenceOutput(output[0], embedding, *asked)


def attach_head(model: nn.Module, assets: Mapping[str, bytes], folder: Path | None = None) -> None:
    """Make `model` return the embedding too. It keeps its class. `folder` has the weights."""
    if HEAD not in assets:
        return
    settings = parse_json(assets, HEAD)
    try:
        model.sentence_head = head = _Head(settings)
        for layer, step in zip(head.layers, settings["layers"], strict=True):
            if folder is not None and layer.state_dict():
                layer.load_state_dict(_weights(folder / step["path"]))
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"the layers of {SENTENCE_MODULES} cannot be built ({cause_of(error)}); "
            "download the model again"
        ) from error
    model.register_forward_hook(_embed, with_kwargs=True)


def _weights(folder: Path) -> dict[str, Tensor]:
    if not (entries := weight_entries(names_in(folder))):
        raise InputError(f"{folder} holds no weights; download all of the model's files again")
    return {name: x.read() for name, x in shard_tensors(folder / entries[0]).items()}
