"""The paper's joint learning of codebooks C and mappings I, by gradient.

    loss = ‖σ(Q·X̃) − σ(W·X)‖² + μ‖Q − W‖² + λ·Σ(1 − |2·softmax(I) − 1|^β),   Q = C·softmax(I)

Weights are measured in mean gaps between codewords, and the first term is scaled to a curvature
of about 1, so that one μ and one λ suit every layer. Logits are [codewords, rows, columns].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from jlcm.compression.adam import Adam
from jlcm.compression.arithmetic import fast
from jlcm.compression.method import Method
from jlcm.compression.settings import SEED
from jlcm.compression.solvers.draft import Draft, storable

CLOSENESS = 0.01  # μ
SHARPNESS = 0.5  # λ
BETAS = (20.0, 2.0)  # AdaRound's schedule (Nagel et al. 2020), after a warm-up with no λ.
WARM_UP = 0.2
_BATCH = 256
_EPSILON = 1e-4
# Adam's steps, summed over a run, so that few steps can travel as far as many.
_LOGIT_TRAVEL, _CODEWORD_TRAVEL = 60.0, 1.0
# At higher rates, weights whose inputs rise together overshoot together.
_MOST_LOGIT_RATE, _MOST_CODEWORD_RATE = 0.1, 0.005
_TEMPERATURE = 0.5  # Of the first soft assignments: Q then starts close to W.
_LOGIT_RANGE = 20.0  # Lower logits would reach subnormal numbers, which are very slow.
_LOG2_E = math.log2(math.e)  # exp2 is several times as fast as exp on some processors.
_SLAB_LOGITS = 1 << 23


@dataclass(frozen=True)
class Samples:
    """A layer's inputs X and X̃, as [groups of a convolution, samples, columns]."""

    original: Tensor
    compressed: Tensor


@dataclass(frozen=True)
class Response:
    """What follows a layer's product y: activation(gain ⊙ y + bias)."""

    gain: Tensor | None = None
    bias: Tensor | None = None
    activation: Callable[[Tensor], Tensor] | None = None

    def rows(self, rows: slice | Tensor) -> "Response":
        gain, bias = (None if x is None else x[rows] for x in (self.gain, self.bias))
        return Response(gain, bias, self.activation)

    def __call__(self, x: Tensor, weight: Tensor) -> Tensor:
        """The outputs [rows, samples] for inputs x [groups, samples, columns]."""
        y = (fast(weight).unflatten(0, (len(x), -1)) @ fast(x).mT).flatten(0, 1).float()
        y = y if self.gain is None else y * self.gain[:, None]
        y = y if self.bias is None else y + self.bias[:, None]
        return y if self.activation is None else self.activation(y)


def proximity(codewords: Tensor, current: Tensor) -> Tensor:
    """The paper's D: sign(Δ)/(1 + |Δ|), with Δ = C_j − C_current.

    The paper prints the opposite sign, which climbs the loss.
    """
    distance = codewords - current
    return distance.sign().div_(distance.abs_().add_(1))


def through_softmax(soft: Tensor, gradient: Tensor) -> Tensor:
    """The chain rule, from a gradient at softmax(I) to that at I."""
    product = soft * gradient
    return product.addcmul_(soft, product.sum(0), value=-1)


def mapping_gradient(logits: Tensor, soft: Tensor, codewords: Tensor, proximal: bool) -> Tensor:
    """What multiplies a weight's gradient to give those of its logits."""
    if not proximal:
        return through_softmax(soft, codewords)
    # The codeword at the largest logit, without argmax, which is slow along the first axis.
    current = (logits - logits.amax(0)).sign_().mul_(1e4).add_(codewords).amax(0)
    return proximity(codewords, current)


def sharpening_gradient(soft: Tensor, beta: float) -> Tensor:
    """The gradient of Σ(1 − |2·softmax(I) − 1|^β) at I."""
    centred = soft.mul(2).sub_(1)
    power = centred.abs().clamp_min_(0.05).log2_().mul_(beta - 2).exp2_()
    return through_softmax(soft, power.mul_(centred).mul_(-2 * beta))


def beta_at(progress: float) -> float | None:
    if progress < WARM_UP:
        return None
    return BETAS[0] + (BETAS[1] - BETAS[0]) * (progress - WARM_UP) / (1 - WARM_UP)


def learn(
    draft: Draft, weight: Tensor, samples: Samples, response: Response, method: Method
) -> Draft:
    """Improve `draft` of `weight`, a slab of rows at a time: logits take 2**bits floats a weight.

    A codebook whose rows span several slabs is learned on the first, and then held.
    """
    rows, size = len(weight), draft.codebook.shape[1]
    height = rows if len(samples.original) > 1 else _SLAB_LOGITS // (weight.shape[1] * size)
    codebook, index = draft.codebook.clone(), draft.index.clone()
    group_of_row = torch.arange(rows, device=weight.device) // draft.group_rows
    for start, stop in pairwise([*_slab_starts(rows, draft.group_rows, max(1, height)), rows]):
        slab = slice(start, stop)
        first, last = int(group_of_row[start]), int(group_of_row[slab][-1])
        problem = _Problem(
            weight[slab], draft.step[slab], group_of_row[slab] - first, samples, response.rows(slab)
        )
        held = start % draft.group_rows != 0
        groups = slice(first, last + 1)
        codebook[groups], index[slab] = _descend(
            problem, codebook[groups], index[slab], held, method
        )
    return storable(replace(draft, codebook=codebook, index=index))


def _slab_starts(rows: int, group_rows: int, height: int) -> list[int]:
    """A slab is whole groups, or lies within one."""
    run = rows if height >= rows else max(group_rows, height - height % group_rows)
    return [row for row in range(rows) if row % run % height == 0]


@dataclass(frozen=True)
class _Problem:
    weight: Tensor
    step: Tensor
    group_of_row: Tensor
    samples: Samples
    response: Response

    def gradient(self, gap: Tensor) -> Callable[[Tensor], Tensor]:
        """From Q in gaps to the gradient of the loss's first two terms, on a fresh batch."""
        unit, inputs = (self.step * gap[self.group_of_row])[:, None], fast(self.samples.compressed)
        wanted, target = self.response(self.samples.original, self.weight), self.weight / unit
        energy = self.samples.compressed.square().mean((1, 2))
        curvature = energy.repeat_interleave(len(unit) // len(energy)) * unit[:, 0].square()
        if self.response.gain is not None:
            curvature = curvature * self.response.gain.square()
        worth = 1 / curvature.clamp_min(1e-4 * float(curvature.mean()) + 1e-30)
        random = torch.Generator().manual_seed(SEED)

        def at(soft_weight: Tensor) -> Tensor:
            batch = torch.randperm(inputs.shape[1], generator=random)[:_BATCH].to(inputs.device)
            with torch.enable_grad():
                q = soft_weight.requires_grad_()
                error = self.response(inputs[:, batch], q * unit) - wanted[:, batch]
                (gradient,) = torch.autograd.grad(error.square().mean(1) @ worth, q)
            return gradient.add_(q.detach() - target, alpha=2 * CLOSENESS)

        return at


def _nearest_gaps(codebook: Tensor) -> Tensor:
    """From each codeword to its nearest. With long tails, most are far under the mean gap."""
    gaps = (codebook[:, :, None] - codebook[:, None]).abs()
    return gaps.kthvalue(2).values.clamp_min(0.01)


def _descend(
    problem: _Problem, codebook: Tensor, index: Tensor, held: bool, method: Method
) -> tuple[Tensor, Tensor]:
    size, owner = codebook.shape[1], problem.group_of_row
    gap = ((codebook.amax(1) - codebook.amin(1)) / (size - 1)).clamp_min(1)
    gradient_at = problem.gradient(gap)
    rate = 0 if held else min(_CODEWORD_TRAVEL / method.steps, _MOST_CODEWORD_RATE)
    book = Adam((codebook / gap[:, None])[None], rate, _EPSILON)

    def update_codebooks(by_row: Tensor) -> None:
        book.step(torch.zeros_like(book.value).index_add_(1, owner, by_row[None]))

    if method.solver == "codebooks":
        for _ in range(method.steps):
            gradient = gradient_at(book.value[0, owner].gather(1, index))
            update_codebooks(gradient.new_zeros(len(index), size).scatter_add_(1, index, gradient))
        return book.value[0] * gap[:, None], index
    target = problem.weight / (problem.step * gap[owner])[:, None]
    distances = target - book.value[0, owner].T.contiguous()[..., None]
    nearest_gap = _nearest_gaps(book.value[0])[owner].gather(1, index)
    logits = distances.div_(nearest_gap).square_().div_(-_TEMPERATURE)
    # A weight's logits share a second moment. With one each, Adam would divide D out again.
    mapping = Adam(logits, min(_LOGIT_TRAVEL / method.steps, _MOST_LOGIT_RATE), _EPSILON)
    for step in range(method.steps):
        soft = logits.sub_(logits.amax(0)).clamp_min_(-_LOGIT_RANGE).mul(_LOG2_E).exp2_()
        soft *= soft.sum(0).reciprocal_()
        codewords = book.value[0, owner].T.contiguous()[..., None]
        gradient = gradient_at((soft * codewords).sum(0))
        at_logits = mapping_gradient(logits, soft, codewords, method.solver == "proximal")
        at_logits *= gradient
        if (beta := beta_at(step / method.steps)) is not None:
            at_logits.add_(sharpening_gradient(soft, beta), alpha=SHARPNESS)
        mapping.step(at_logits)
        update_codebooks(soft.mul_(gradient).sum(2).T)
    return book.value[0] * gap[:, None], logits.argmax(0)
