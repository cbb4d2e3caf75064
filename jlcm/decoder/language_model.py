"""A decoder as a torch module."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.torch_ops import Cache, TorchOps
from jlcm.errors import InputError
from jlcm.palette.layers import weights_of
from jlcm.palette.palette import Palette, Weight


class Output(NamedTuple):
    logits: Tensor


class LanguageModel(nn.Module):
    """Weights, packed or dense, under the names of `config.shapes()`.

    `jlcm_assets` holds the files that travel with them, by name: the config and the tokenizer.
    """

    def __init__(
        self, config: DecoderConfig, weights: Mapping[str, Weight], assets: Mapping[str, bytes]
    ) -> None:
        super().__init__()
        self.config, self.jlcm_assets = config, dict(assets)
        for name, shape in config.shapes().items():
            weight = weights.get(name)
            if weight is None or weight.shape != shape:
                raise InputError(f"{name} is missing or is not {shape}; compress the model again")
            self._attach(name, weight)

    def _attach(self, name: str, weight: Weight) -> None:
        *path, parameter = name.split(".")
        layer: Any = self
        for part in path:
            if not hasattr(layer, part):
                layer.add_module(part, nn.Module())
            layer = getattr(layer, part)
        if isinstance(weight, Palette):
            layer.palettes = nn.ModuleDict({parameter: weight})
        else:
            layer.register_buffer(parameter, weight)

    def weights(self) -> dict[str, Weight]:
        """The keys are those of `config.shapes()`."""
        return weights_of(self)

    def within(self, context: int) -> "LanguageModel":
        """The same weights, run as a bundle of this context runs them."""
        return LanguageModel(self.config.within(context), self.weights(), self.jlcm_assets)

    def forward(self, input_ids: Tensor, cache: Cache | None = None, last: int = 0) -> Output:
        """Logits [batch, tokens, vocabulary] for every token, or only for the `last` few."""
        ops = TorchOps(self.config, self.weights(), cache)
        x = forward.trunk(ops, self.config, input_ids)
        return Output(forward.head(ops, self.config, x[:, -last:]))
