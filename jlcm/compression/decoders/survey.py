"""One backward pass through the original model, to learn which errors the end loss feels."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps, draw, fast, logit_rows
from jlcm.compression.decoders.sensitivity import GradientSums, Survey, capped_sum, hedged
from jlcm.compression.decoders.windows import Windows
from jlcm.decoder import forward
from jlcm.decoder.config import EMBEDDING, DecoderConfig
from jlcm.decoder.forward import Stream
from jlcm.decoder.layers import Attention
from jlcm.planning.row_ranges import run_rows
from jlcm.progress import track

_LOGIT_ELEMENTS = 1 << 23


@dataclass
class _WatchedOps(FastOps):
    """Keeps what each lookup and projection gave, so that their gradients can be asked for."""

    head_dims: Mapping[str, int] = field(default_factory=dict)
    calls: list[tuple[Sequence[str], Tensor, list[Tensor]]] = field(default_factory=list)
    lookups: dict[str, Tensor] = field(default_factory=dict)
    tallies: dict[str, GradientSums] = field(default_factory=dict)
    lookup_losses: dict[str, list[Tensor]] = field(default_factory=dict)  # For each batch.

    def embed(self, name: str, tokens: Tensor) -> Tensor:
        self.lookups[name] = super().embed(name, tokens).requires_grad_()
        return self.lookups[name]

    def project(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        outputs = super().project(names, x)
        self.calls.append((names, x.detach(), outputs))
        return outputs

    def backward(
        self, ys: Sequence[Tensor], gradients: Sequence[Tensor], xs: Sequence[Tensor], real: Tensor
    ) -> list[Tensor]:
        """Tally the calls that led from `xs` to `ys`, and return the gradients at `xs`."""
        outputs = [output for _, _, outputs in self.calls for output in outputs]
        found = list(torch.autograd.grad(ys, [*self.lookups.values(), *outputs, *xs], gradients))
        for name, rows in self.lookups.items():
            losses = found.pop(0).square().sum(-1) * rows.detach().square().mean(-1)
            self.lookup_losses.setdefault(name, []).append(losses.sum()[None])
        for names, layer_input, _ in self.calls:
            if names[0] not in self.tallies:
                matrices = {name: self.matrices[name] for name in names}
                self.tallies[names[0]] = GradientSums(matrices, self.head_dims)
            self.tallies[names[0]].add(
                layer_input.flatten(0, 1),
                [found.pop(0).flatten(0, 1) for _ in names],
                real.flatten().to(layer_input.device, torch.float32),
            )
        self.calls.clear()
        return found

    def close(self, survey: Survey, real: Tensor) -> None:
        while self.tallies:
            self.tallies.popitem()[1].close(survey, real)


def _values(stream: Stream[Tensor]) -> list[Tensor]:
    return [stream.x, *stream.carried.values()]


def rotated_heads(config: DecoderConfig) -> dict[str, int]:
    """The head size of each layer of queries or keys."""
    pairs = ((x, body.head_dim) for body in config.bodies(Attention) for x in body.inputs())
    return {x.name: width for x, width in pairs if x.role in ("query", "key")}


def run_survey(
    config: DecoderConfig,
    weights: Mapping[str, Tensor],
    windows: Windows,
    device: torch.device,
    scratch: Path,
    seed: int,
    row_feedback: bool,
) -> Survey:
    """One block is in memory at a time. The blocks' inputs wait on disk, under `scratch`.

    With `row_feedback`, queries and keys get their Gram matrices, and count as less sensitive.
    """
    survey, part, batches = Survey(), partial(config.part_of, weights), list(windows.slices())
    head_dims = rotated_heads(config) if row_feedback else {}

    def embed(ops: FastOps, batch: slice) -> Stream[Tensor]:
        return forward.embed(ops, config, windows.tokens[batch].to(device))

    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        plain = FastOps(config, part(0))
        streams, carried = [embed(plain, batch) for batch in batches], []
        for layer in track(range(config.layers), "surveying, forward"):
            stash = safetensors.torch.save({str(i): fast(x.x) for i, x in enumerate(streams)})
            Path(folder, str(layer)).write_bytes(stash)
            carried.append([stream.carried for stream in streams])  # The same few tensors.
            plain = FastOps(config, part(layer + 1))
            streams = [forward.block(plain, config, layer, x) for x in streams]
        head_name = f"{config.head}.weight"
        ending = _WatchedOps(config, part(-1) | {head_name: weights[head_name]})
        random = torch.Generator().manual_seed(seed)
        doubts = torch.zeros(config.vocab_size, device=device)
        gradients = [
            [_head_gradient(ending, stream.x, windows.real[batch], random, doubts)]
            for stream, batch in zip(streams, batches, strict=True)
        ]
        for layer in track(range(config.layers)[::-1], "surveying, backward"):
            ops = _WatchedOps(config, part(layer + 1), head_dims=head_dims)
            inputs = safetensors.torch.load(Path(folder, str(layer)).read_bytes())
            for i, batch in enumerate(batches):
                with torch.enable_grad():
                    x = Stream(inputs[str(i)].to(device, torch.float32), carried[layer][i])
                    x = x.map(lambda value: value.detach().requires_grad_())
                    y = forward.block(ops, config, layer, x)
                gradients[i] = ops.backward(
                    _values(y), gradients[i], _values(x), windows.real[batch]
                )
            ops.close(survey, windows.real)
    ops = _WatchedOps(config, part(0))
    for batch, gradient in zip(batches, gradients, strict=True):
        with torch.enable_grad():
            y = embed(ops, batch)
        ops.backward(_values(y), gradient, [], windows.real[batch])
    ops.close(survey, windows.real)
    lookups = {name: float(capped_sum(torch.stack(x))) for name, x in ops.lookup_losses.items()}
    head = ending.tallies[config.head]
    head.close(survey, windows.real, lookups.pop(config.head, 0.0))
    survey.tied = head.statistics if config.tied else None
    survey.sensitivity |= {f"{name}.weight": loss for name, loss in lookups.items()}
    for name in {EMBEDDING, config.head}:
        _share_among_tokens(survey, f"{name}.weight", hedged(doubts))
    return survey


def _share_among_tokens(survey: Survey, name: str, shares: Tensor) -> None:
    """A token that is often in doubt is also often read, so one measure serves both tables."""
    total = survey.sensitivity[name]
    assert isinstance(total, float)
    runs = shares.double().split(run_rows(len(shares)))
    survey.sensitivity[name] = [total * float(run.sum() / shares.double().sum()) for run in runs]
    survey.grams[name] = shares.view(-1, 1, 1)


def _head_gradient(
    ops: _WatchedOps, x: Tensor, real: Tensor, random: torch.Generator, doubts: Tensor
) -> Tensor:
    """The gradient at the last block's output, a few tokens' logits at a time.

    `doubts` gains each token's p·(1 − p), which is what an error in its logit costs.
    """
    size = logit_rows(ops.config.vocab_size, _LOGIT_ELEMENTS)
    found = []
    pieces = zip(x.flatten(0, 1).split(size), real.flatten().split(size), strict=True)
    for states, counted in pieces:
        with torch.enable_grad():
            piece = states[None].clone().requires_grad_()
            logits = forward.head(ops, ops.config, piece)
        gradient = logits.detach()[0].float().softmax(-1)
        doubts += counted.to(gradient) @ gradient.addcmul(gradient, gradient, value=-1)
        labels = draw(gradient, random)
        gradient.scatter_add_(1, labels, -torch.ones_like(labels).to(gradient))
        gradient *= counted.to(x)[:, None]
        found.append(ops.backward([logits], [gradient[None].to(logits)], [piece], counted)[0][0])
    return torch.cat(found).view_as(x)
