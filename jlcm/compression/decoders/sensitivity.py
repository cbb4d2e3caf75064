"""From gradients at a layer's output to what an error in its weights costs.

With g the loss's gradient at a layer's output, an error E in its weights adds about
½ Σ_t Σ_i g_ti² (E_i · x_t)² to the loss. Summed over rows, that weights each token in the layer's
Hessian (GuidedQuant, Kim et al. 2025). Summed over everything, it says what a bit is worth there.
Error feedback keeps E away from the directions that many inputs share, so each x_t counts only for
what is left of it. Labels are drawn from the model's own predictions, and never from the text.

Nearly all that token weights gain comes from a token's position: every later token attends to
the first. So they are kept by position, and a short survey serves any amount of text.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from jlcm.compression.solvers.basis import choose_basis, column_power
from jlcm.compression.solvers.row_feedback import damped, head_grams, share_left
from jlcm.compression.solvers.statistics import Curvature, Statistics
from jlcm.palette.layout import MIX_WIDTH
from jlcm.planning.allocation import Sensitivity

# Squared gradients are heavy-tailed. Used whole, they would rest a Hessian on a few tokens.
_TOKEN_WEIGHT_POWER = 0.5
_ODD_BATCH = 3  # Times the median batch's loss, and the most that any batch counts for.
# The share of a matrix's loss that is spread evenly over its rows. It keeps the tokens of other
# languages readable, and the neurons that only they wake.
_UNFORESEEN = 0.5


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


class GradientSums:
    """What the layers that share one input have seen so far."""

    def __init__(self, matrices: Mapping[str, Tensor], head_dims: Mapping[str, int]) -> None:
        """`head_dims` names the layers whose heads' rows will be fitted together."""
        self.matrices, self.head_dims = matrices, head_dims
        self.grams: dict[str, Tensor] = {}
        first = next(iter(matrices.values()))
        self.statistics = Statistics(first.shape[1], first.device)
        self.row_power = {name: _row_power(w) for name, w in matrices.items()}
        self.row_costs = {name: torch.zeros_like(x) for name, x in self.row_power.items()}
        # For each batch: its inputs, and what a unit of error costs, [tokens, matrices].
        self.batches: list[tuple[Tensor, Tensor]] = []

    def add(self, x: Tensor, gradients: Sequence[Tensor], real: Tensor) -> None:
        """x [tokens, columns], and the gradient [tokens, rows] at each layer's output."""
        squares = [gradient.float().square() for gradient in gradients]
        tempering = torch.stack([each.sum(1) for each in squares]).sum(0).clamp_min(1e-30).rsqrt()
        costs = []
        for name, gradient, square in zip(self.matrices, gradients, squares, strict=True):
            if width := self.head_dims.get(name):
                self.grams[name] = head_grams(gradient, width) + self.grams.get(name, 0)
            self.row_costs[name] += tempering @ square  # As in `head_grams`.
            costs.append(square @ self.row_power[name] * real)
        by_token = torch.stack(costs, 1)
        self.batches.append((x.bfloat16(), by_token))
        self.statistics.add(x, weights=_token_weights(by_token))

    def close(self, survey: Survey, real: Tensor, extra_loss: float = 0.0) -> None:
        """`extra_loss` is what else a unit of relative error costs, in every direction alike."""
        hessian, columns = self.statistics.hessian, len(self.statistics.hessian)
        hessian /= hessian.trace().clamp_min(1e-30)
        if extra_loss:
            own_loss = float(self._losses(lambda x: x.square().sum(1)).sum())
            hessian.diagonal().add_(extra_loss / max(own_loss, 1e-30) / columns)
        power = torch.stack([column_power(w) for w in self.matrices.values()]).sum(0)
        mixed = columns >= MIX_WIDTH
        basis = choose_basis(power, None if mixed else self.statistics.energy, columns, mixed)
        curvature = Curvature.of(self.statistics, basis)
        losses = self._losses(lambda x: curvature.exposure(basis.inputs(x))).tolist()
        for (name, weight), loss in zip(self.matrices.items(), losses, strict=True):
            cost, power = self.row_costs[name], self.row_power[name]
            spread = torch.cat([_row_power(basis.weights(slab)) for slab in weight.split(1024)])
            sensitivity = loss * float(cost @ spread / (cost @ power).clamp_min(1e-30)) + extra_loss
            if name in self.grams:
                grams = damped(self.grams[name], int(real.sum()))
                survey.grams[f"{name}.weight"] = grams.cpu()
                sensitivity *= share_left(grams, spread)
            else:
                survey.grams[f"{name}.weight"] = hedged(cost).view(-1, 1, 1)
            survey.sensitivity[f"{name}.weight"] = sensitivity
        weights = torch.cat([_token_weights(x) for _, x in self.batches]).cpu().view_as(real)
        survey.position_weights[next(iter(self.matrices))] = _by_position(weights, real)

    def _losses(self, exposure: Callable[[Tensor], Tensor]) -> Tensor:
        """Of each matrix, if its errors are as large as its weights."""
        return capped_sum(torch.stack([exposure(x.float()) @ costs for x, costs in self.batches]))


def _token_weights(costs: Tensor) -> Tensor:
    return costs.sum(1).pow(_TOKEN_WEIGHT_POWER)


def hedged(costs: Tensor) -> Tensor:
    """Each row's share of the loss, on text of which some is unlike what was measured."""
    shares = (costs.cpu() + 1e-30) / (costs.cpu() + 1e-30).sum()
    return shares.lerp(torch.tensor(1 / len(shares)), _UNFORESEEN)


def capped_sum(losses: Tensor) -> Tensor:
    """Sum [batches, matrices], and let no odd passage, such as a repeated token, decide."""
    totals = losses.sum(1)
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
