"""A decoder as a student: its scales and all its vectors move towards the original's predictions.

The loss is the KL divergence from the original model, so the text's own labels play no part.
Indices stay as the solver left them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps, fast, logit_rows
from jlcm.compression.decoders.held_out import last_states
from jlcm.compression.decoders.windows import Windows
from jlcm.compression.distillation import Changes, rescaled
from jlcm.compression.efforts import Effort
from jlcm.compression.products import times
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.layers import Norm
from jlcm.decoder.torch_ops import TorchOps
from jlcm.palette.mixing import mix
from jlcm.palette.ops import scale_of_rows
from jlcm.palette.palette import Palette, Weight

_RATE_AT_ZERO_BITS = 0.0105  # Halved for each bit a weight, as the errors to be undone are.
# The rate is for this many steps. Fewer leave no time to take back an overshoot, and more would
# wander, so both go slower.
_USUAL_STEPS = 20
_STEP_TOKENS = 512
_LOGIT_ELEMENTS = 1 << 22


def _tuned_tensors(weights: Mapping[str, Weight]) -> dict[int, tuple[str, Tensor]]:
    """Each tensor that is tuned, once however many layers share it, by its identity."""
    found: dict[int, tuple[str, Tensor]] = {}
    for name, weight in weights.items():
        if isinstance(weight, Palette):
            for part, tensor in weight.tensors().items():
                if part.endswith("scale"):
                    found.setdefault(id(tensor), (f"{name}.{part}", tensor))
        elif weight.ndim == 1:
            found[id(weight)] = (name, weight)
    return found


def apply_gains(weights: dict[str, Weight], gains: Changes) -> dict[str, Weight]:
    """One part's weights as they are after distillation. A gain is the log of a factor."""
    tuned = {
        key: rescaled(tensor, gains[name])
        for key, (name, tensor) in _tuned_tensors(weights).items()
        if name in gains
    }

    def revised(weight: Weight) -> Weight:
        if not isinstance(weight, Palette):
            return tuned.get(id(weight), weight)
        tensors = {part: tuned.get(id(x), x) for part, x in weight.tensors().items()}
        return Palette(weight.layout, **tensors)

    return {name: revised(weight) for name, weight in weights.items()}


def _by_row(palette: Palette, values: Tensor) -> Tensor:
    """One for each row, from one for each of the palette's row scales."""
    return scale_of_rows(values, palette.layout.rows, palette.layout.group_rows)


@dataclass
class _StudentOps(TorchOps):
    """The compressed decoder, differentiable in the gains."""

    gains: dict[int, Tensor] = field(default_factory=dict)
    codewords: dict[str, Tensor] = field(default_factory=dict)

    def tuned(self, tensor: Tensor) -> Tensor:
        gain = self.gains[id(tensor)]
        return tensor.to(gain) * gain.exp()

    def dense(self, name: str, like: Tensor) -> Tensor:
        return self.tuned(self.weights[name]).to(like)  # type: ignore[arg-type]

    def norm(self, norm: Norm, x: Tensor) -> Tensor:
        return super().norm(norm, x.float())

    def embed(self, name: str, tokens: Tensor) -> Tensor:
        """The table stays packed: its gains are factors of whole rows and columns."""
        table, rows = self.weights[f"{name}.weight"], super().embed(name, tokens)
        if not isinstance(table, Palette):
            return rows
        gains = _by_row(table, self.gains[id(table.row_scale)])[tokens, None]
        if table.column_scale is not None:
            gains = gains + self.gains[id(table.column_scale)]
        return rows * gains.exp()

    def project(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        prepared, outputs = None, []
        for name in names:
            weight, matrix = self.weights[f"{name}.weight"], self.codewords[f"{name}.weight"]
            if isinstance(weight, Palette):
                prepared = self._prepare(weight, x) if prepared is None else prepared
                y = times(prepared, matrix.T) * _by_row(weight, self.tuned(weight.row_scale))
            else:
                y = times(fast(x), matrix.T).float()
            outputs.append(
                y + self.dense(f"{name}.bias", y) if f"{name}.bias" in self.weights else y
            )
        return outputs

    def _prepare(self, palette: Palette, x: Tensor) -> Tensor:
        if palette.column_scale is not None:
            x = x * self.tuned(palette.column_scale)
        return mix(fast(x)) if palette.layout.mix else fast(x)


def teacher_states(
    config: DecoderConfig, weights: Mapping[str, Tensor], windows: Windows, device: torch.device
) -> Tensor:
    """What the original's head reads, [windows, length, hidden], with one block in memory."""
    parts = partial(config.part_of, weights)
    states = last_states(config, parts, windows, device, "running the original")
    return FastOps(config, weights).norm(config.final_norm, states)


def _backpropagate(
    ops: _StudentOps, tokens: Tensor, real: Tensor, teacher: Tensor, teacher_head: Tensor
) -> None:
    """Add one batch's gradients, holding only a few tokens' logits at a time."""
    config = ops.config
    states = forward.trunk(ops, config, tokens)[real]
    size = logit_rows(config.vocab_size, _LOGIT_ELEMENTS)
    gradients = []
    for piece, wanted in zip(states.detach().split(size), teacher[real].split(size), strict=True):
        logits = forward.head(ops, config, piece.requires_grad_())
        taught = times(wanted, teacher_head.T)
        taught = taught if config.logit_cap is None else ops.cap(config.logit_cap, taught)
        target = taught.softmax(-1, dtype=torch.float32)
        logits.backward(logits.detach().softmax(-1).sub_(target).div_(_STEP_TOKENS))
        gradients.append(piece.grad)
    states.backward(torch.cat(gradients))


class DecoderStudent:
    """Learns from `windows`, in their order. The `exact` palettes keep their scales."""

    def __init__(
        self,
        config: DecoderConfig,
        original: Mapping[str, Tensor],
        compressed: Mapping[str, Weight],
        windows: Windows,
        device: torch.device,
        exact: Collection[str] = (),
    ) -> None:
        self.config, self.original, self.compressed = config, original, compressed
        self.windows, self.device = windows, device
        self._tuned = _tuned_tensors(compressed)
        each = max(1, _STEP_TOKENS // windows.tokens.shape[1])
        self._batches = torch.arange(len(windows)).split(each)
        moving = _tuned_tensors({name: x for name, x in compressed.items() if name not in exact})
        self.sizes = {name: len(tensor) for name, tensor in moving.values()}
        self.steps = len(self._batches)
        parts = (w.tensors().items() for w in compressed.values() if isinstance(w, Palette))
        packed = sum(x.nbytes for each in parts for name, x in each if name.startswith("indices"))
        self.rate = _RATE_AT_ZERO_BITS / 2 ** (8 * packed / config.parameters)
        stretch = max(1, self.steps) / _USUAL_STEPS
        self.rate *= min(stretch, stretch**-0.5)

    @cached_property
    @torch.no_grad()
    def _classroom(self) -> tuple[_StudentOps, Tensor, Tensor]:
        """Made on demand, since a run that resumes may have no step left."""
        config, original, compressed = self.config, self.original, self.compressed
        windows, device = self.windows, self.device
        teacher = teacher_states(config, original, windows, device)
        teacher_head = fast(original[f"{config.head}.weight"].to(device))
        ops = _StudentOps(config, compressed)
        for name in {f"{layer}.weight" for layer in (*config.linears, config.head)}:
            weight = compressed[name]
            matrix = weight.codewords() if isinstance(weight, Palette) else weight
            ops.codewords[name] = fast(matrix.to(device))
        return ops, teacher, teacher_head

    def backpropagate(self, changes: Changes, step: int) -> None:
        ops, teacher, teacher_head = self._classroom
        ops.gains = {
            key: changes[name] if name in changes else torch.zeros(len(x), device=self.device)
            for key, (name, x) in self._tuned.items()
        }
        batch = self.windows.select(self._batches[step])
        ids, real = batch.tokens.to(self.device), batch.real.to(self.device)
        _backpropagate(ops, ids, real, teacher[self._batches[step]], teacher_head)


def distillation_windows(windows: Windows, effort: Effort, seed: int) -> Windows:
    """Text that calibration did not see goes first: on the rest, the errors look too small."""
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(seed))
    seen = torch.isin(order, windows.spaced(effort.calibration_tokens))
    wanted = -(-effort.distillation_tokens // windows.tokens.shape[1])
    return windows.select(torch.cat([order[~seen], order[seen]])[:wanted])
