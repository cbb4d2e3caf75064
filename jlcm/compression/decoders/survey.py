"""One backward pass through the original model, to learn which errors the end loss feels.

With g the loss's gradient at a layer's output, an error E in its weights adds about
½ Σ_t Σ_i g_ti² (E_i · x_t)² to the loss. Summed over rows, that weights each token in the layer's
Hessian (GuidedQuant, Kim et al. 2025). Summed over everything, it says what a bit is worth there.
Labels are drawn from the model's own predictions, so the text's labels are never fitted.

Nearly all that token weights gain comes from a token's position: every later token attends to
the first. So they are kept by position, and a short survey serves any amount of text.
"""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from jlcm.compression.arithmetic import FastOps, draw, fast
from jlcm.compression.decoders.windows import Windows
from jlcm.compression.solvers.basis import choose_basis, column_power
from jlcm.compression.solvers.row_feedback import damped, head_grams, share_left
from jlcm.compression.solvers.statistics import Curvature, Statistics
from jlcm.decoder import forward
from jlcm.decoder.config import EMBEDDING, DecoderConfig
from jlcm.decoder.forward import Stream
from jlcm.decoder.layers import Attention
from jlcm.palette.layout import MIX_WIDTH
from jlcm.planning.allocation import Sensitivity
from jlcm.planning.row_ranges import run_rows
from jlcm.progress import track

# Squared gradients are heavy-tailed. Used whole, they would rest a Hessian on a few tokens.
_TOKEN_WEIGHT_POWER = 0.5
_HESSIAN_TOKENS_PER_COLUMN = 3  # Enough to judge how much error feedback will gain.
_ODD_BATCH = 3  # Times the median batch's loss, and the most that any batch counts for.
# The share of a matrix's loss that is spread evenly over its rows. It keeps the tokens of other
# languages readable, and the neurons that only they wake.
_UNFORESEEN = 0.5
_LOGIT_ELEMENTS = 1 << 23


@dataclass
class Survey:
    sensitivity: dict[str, Sensitivity] = field(default_factory=dict)  # By weight name.
    position_weights: dict[str, Tensor] = field(default_factory=dict)  # By a set's first layer.
    # By weight name: of the heads of queries and keys, and of each row alone in other matrices.
    grams: dict[str, Tensor] = field(default_factory=dict)
    tied: Statistics | None = None  # A tied embedding's Hessian, as both table and head.

    def tensors(self) -> dict[str, Tensor]:
        found = {
            f"sensitivity/{name}": torch.tensor(value, dtype=torch.float64)
            for name, value in self.sensitivity.items()
        }
        found |= {f"positions/{name}": x for name, x in self.position_weights.items()}
        found |= {f"grams/{name}": x for name, x in self.grams.items()}
        if self.tied is not None:
            found |= {"hessian": self.tied.hessian, "samples": torch.tensor(self.tied.samples)}
        return found

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], device: torch.device) -> "Survey":
        survey = cls()
        for key, tensor in tensors.items():
            kind, _, name = key.partition("/")
            if kind == "sensitivity":
                survey.sensitivity[name] = tensor.tolist()
            elif kind == "positions":
                survey.position_weights[name] = tensor
            elif kind == "grams":
                survey.grams[name] = tensor
        if "hessian" in tensors:
            survey.tied = Statistics(len(tensors["hessian"]), device)
            survey.tied.hessian.copy_(tensors["hessian"])
            survey.tied.samples = int(tensors["samples"])
        return survey


class _Tally:
    """What the layers that share one input have seen so far."""

    def __init__(
        self, matrices: Mapping[str, Tensor], whole: bool, head_dims: Mapping[str, int]
    ) -> None:
        """`head_dims` names the layers whose heads' rows will be fitted together."""
        self.matrices, self.whole, self.head_dims = matrices, whole, head_dims
        self.grams: dict[str, Tensor] = {}
        first = next(iter(matrices.values()))
        self.statistics = Statistics(first.shape[1], first.device)
        self.row_power = torch.cat([_row_power(w) for w in matrices.values()])
        self.row_losses: list[Tensor] = []  # For each batch.
        self.row_costs = torch.zeros_like(self.row_power)  # Tempered, as in `head_grams`.
        self.token_weights: list[Tensor] = []

    def add(self, x: Tensor, gradient: Tensor, real: Tensor) -> None:
        """x [tokens, columns], and the gradient [tokens, rows] at all the layers' outputs."""
        pieces = gradient.split([len(w) for w in self.matrices.values()], dim=1)
        for name, piece in zip(self.matrices, pieces, strict=True):
            if width := self.head_dims.get(name):
                self.grams[name] = head_grams(piece, width) + self.grams.get(name, 0)
        squares = gradient.float().square_()
        self.row_losses.append((x.float().square().sum(1) * real) @ squares)
        self.row_costs += squares.sum(1).clamp_min(1e-30).rsqrt() @ squares
        weights = (squares @ self.row_power).pow(_TOKEN_WEIGHT_POWER) * real
        self.token_weights.append(weights.cpu())
        if self.whole or self.statistics.samples < _HESSIAN_TOKENS_PER_COLUMN * x.shape[1]:
            self.statistics.add(x, weights=weights)

    def close(self, survey: Survey, real: Tensor, extra_loss: float = 0.0) -> None:
        """`extra_loss` is what else a unit of relative error costs, in every direction alike."""
        hessian, columns = self.statistics.hessian, len(self.statistics.hessian)
        hessian /= hessian.trace().clamp_min(1e-30)
        row_loss = _capped_sum(torch.stack(self.row_losses), self.row_power)
        if extra_loss:
            own_loss = float(row_loss @ self.row_power)
            hessian.diagonal().add_(extra_loss / max(own_loss, 1e-30) / columns)
        power = torch.stack([column_power(w) for w in self.matrices.values()]).sum(0)
        mixed = columns >= MIX_WIDTH
        basis = choose_basis(power, None if mixed else self.statistics.energy, columns, mixed)
        curvature = Curvature.of(self.statistics, basis)
        # With error feedback, only each column's pivot counts, not its whole diagonal entry.
        felt = float(curvature.pivots.sum()) * curvature.unit
        sizes = [len(w) for w in self.matrices.values()]
        losses, costs = row_loss.split(sizes), self.row_costs.split(sizes)
        for (name, weight), loss, cost in zip(self.matrices.items(), losses, costs, strict=True):
            spread = torch.cat([_row_power(basis.weights(slab)) for slab in weight.split(1024)])
            sensitivity = felt * float(loss @ spread)
            if name in self.grams:
                grams = damped(self.grams[name], int(real.sum()))
                survey.grams[f"{name}.weight"] = grams.cpu()
                sensitivity *= share_left(grams, spread)
            else:
                survey.grams[f"{name}.weight"] = _hedged(cost).view(-1, 1, 1)
            survey.sensitivity[f"{name}.weight"] = sensitivity
        weights = torch.cat(self.token_weights).view_as(real)
        survey.position_weights[next(iter(self.matrices))] = _by_position(weights, real)


def _hedged(costs: Tensor) -> Tensor:
    """Each row's share of the loss, on text of which some is unlike what was measured."""
    shares = (costs.cpu() + 1e-30) / (costs.cpu() + 1e-30).sum()
    return shares.lerp(torch.tensor(1 / len(shares)), _UNFORESEEN)


def _capped_sum(losses: Tensor, row_power: Tensor) -> Tensor:
    """Sum [batches, rows], without letting one odd passage, such as a repeated token, decide."""
    totals = losses @ row_power
    counted = totals[totals > 0]
    limit = _ODD_BATCH * counted.median() if len(counted) > 2 else torch.inf
    return (limit / totals.clamp_min(1e-30)).clamp_max(1) @ losses


def _by_position(weights: Tensor, real: Tensor) -> Tensor:
    """Weights [windows, length], averaged over positions 0, 1, 2 to 3, 4 to 7 and so on."""
    octave = torch.tensor([position.bit_length() for position in range(real.shape[1])])
    sums, counts = (torch.bincount(octave, x.sum(0).float()) for x in (weights, real))
    means = (sums / counts.clamp_min(1))[octave]
    return means / means.mean() if means.mean() > 0 else torch.ones_like(means)


def _row_power(weight: Tensor) -> Tensor:
    return torch.cat([slab.float().square().mean(1) for slab in weight.split(1024)])


@dataclass
class _WatchedOps(FastOps):
    """Keeps what each lookup and projection gave, so that their gradients can be asked for."""

    head_dims: Mapping[str, int] = field(default_factory=dict)
    calls: list[tuple[Sequence[str], Tensor, list[Tensor]]] = field(default_factory=list)
    lookups: dict[str, Tensor] = field(default_factory=dict)
    tallies: dict[str, _Tally] = field(default_factory=dict)
    lookup_losses: dict[str, float] = field(default_factory=dict)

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
            loss = (found.pop(0).square().sum(-1) * rows.detach().square().mean(-1)).sum()
            self.lookup_losses[name] = self.lookup_losses.get(name, 0) + float(loss)
        for names, layer_input, _ in self.calls:
            if names[0] not in self.tallies:
                matrices = {name: self.matrices[name] for name in names}
                self.tallies[names[0]] = _Tally(matrices, names[0] == EMBEDDING, self.head_dims)
            joined = torch.cat([found.pop(0) for _ in names], dim=-1)
            self.tallies[names[0]].add(
                layer_input.flatten(0, 1),
                joined.flatten(0, 1),
                real.flatten().to(joined.device, torch.float32),
            )
        self.calls.clear()
        return found

    def close(self, survey: Survey, real: Tensor) -> None:
        while self.tallies:
            self.tallies.popitem()[1].close(survey, real)


def _values(stream: Stream[Tensor]) -> list[Tensor]:
    return [stream.x, *stream.carried.values()]


def _rotated_heads(config: DecoderConfig) -> dict[str, int]:
    """The head size of each layer of queries or keys."""
    pairs = ((x, body.head_dim) for body in config.bodies(Attention) for x in body.inputs())
    return {x.name: width for x, width in pairs if x.role in ("query", "key")}


def run_survey(
    config: DecoderConfig,
    weights: Mapping[str, Tensor],
    windows: Windows,
    device: torch.device,
    scratch: Path | None,
    seed: int,
    row_feedback: bool,
) -> Survey:
    """One block is in memory at a time. The blocks' inputs wait on disk, under `scratch`.

    With `row_feedback`, queries and keys get their Gram matrices, and count as less sensitive.
    """
    survey, parts, batches = Survey(), config.parts(), list(windows.slices())
    head_dims = _rotated_heads(config) if row_feedback else {}

    def load(*names: str) -> dict[str, Tensor]:
        return {name: weights[name] for name in names}

    def embed(ops: FastOps, batch: slice) -> Stream[Tensor]:
        return forward.embed(ops, config, windows.tokens[batch].to(device))

    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        plain = FastOps(config, load(*parts[0]))
        streams, carried = [embed(plain, batch) for batch in batches], []
        for layer in track(range(config.layers), "surveying, forward"):
            stash = safetensors.torch.save({str(i): fast(x.x) for i, x in enumerate(streams)})
            Path(folder, str(layer)).write_bytes(stash)
            carried.append([stream.carried for stream in streams])  # The same few tensors.
            plain = FastOps(config, load(*parts[layer + 1]))
            streams = [forward.block(plain, config, layer, x) for x in streams]
        ending = _WatchedOps(config, load(*parts[-1], f"{config.head}.weight"))
        random = torch.Generator().manual_seed(seed)
        doubts = torch.zeros(config.vocab_size, device=device)
        gradients = [
            [_head_gradient(ending, stream.x, windows.real[batch], random, doubts)]
            for stream, batch in zip(streams, batches, strict=True)
        ]
        for layer in track(range(config.layers)[::-1], "surveying, backward"):
            ops = _WatchedOps(config, load(*parts[layer + 1]), head_dims=head_dims)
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
    ops = _WatchedOps(config, load(*parts[0]))
    for batch, gradient in zip(batches, gradients, strict=True):
        with torch.enable_grad():
            y = embed(ops, batch)
        ops.backward(_values(y), gradient, [], windows.real[batch])
    ops.close(survey, windows.real)
    head = ending.tallies[config.head]
    head.close(survey, windows.real, ops.lookup_losses.pop(config.head, 0.0))
    survey.tied = head.statistics if config.tied else None
    survey.sensitivity |= {f"{name}.weight": loss for name, loss in ops.lookup_losses.items()}
    for name in {EMBEDDING, config.head}:
        _share_among_tokens(survey, f"{name}.weight", _hedged(doubts))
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
    size = max(1, _LOGIT_ELEMENTS // ops.config.vocab_size)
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
