"""The loop that tunes a compressed model's scales, norms and biases towards the original."""

import math
from typing import Protocol

import torch
from torch import Tensor

from jlcm.compression.adam import Adam
from jlcm.palette.layout import FP16_MAX
from jlcm.progress import track
from jlcm.storage.journal import Journal

_WARM_UP = 0.08
_EPSILON = 1e-8
_CHECKPOINT_STEPS = 16
_MEMO = "distillation"

Changes = dict[str, Tensor]  # A vector for each tuned tensor. Zeros leave it as it was.


class Student(Protocol):
    """A compressed model with its lessons, differentiable in the changes."""

    sizes: dict[str, int]  # Of the changes.
    steps: int
    rate: float

    def backpropagate(self, changes: Changes, step: int) -> None:
        """Give `changes` the gradients of that step's lesson."""


def distil(student: Student, journal: Journal, device: torch.device) -> Changes:
    """The changes that the lessons lead to, on the CPU. A killed run goes on from the journal."""
    names, sizes = list(student.sizes), list(student.sizes.values())
    adam = Adam(torch.zeros(1, sum(sizes), device=device), student.rate, _EPSILON)
    if saved := journal.recall(_MEMO):
        adam.restore(saved)
    for step in track(range(adam.steps, student.steps), "distilling"):
        leaves = [change.clone().requires_grad_() for change in adam.value[0].split(sizes)]
        with torch.enable_grad():
            student.backpropagate(dict(zip(names, leaves, strict=True)), step)
        gradient = torch.cat([torch.zeros_like(x) if x.grad is None else x.grad for x in leaves])
        adam.rate = student.rate * _schedule(step, student.steps)
        adam.step(gradient[None].nan_to_num_(0, 0, 0))
        if adam.steps % _CHECKPOINT_STEPS == 0 or adam.steps == student.steps:
            journal.keep(_MEMO, adam.state())
    return dict(zip(names, adam.value[0].cpu().split(sizes), strict=True))


def rescaled(scale: Tensor, change: Tensor) -> Tensor:
    """A stored fp16 scale, times e to the `change`."""
    return (scale.float() * change.exp()).clamp(-FP16_MAX, FP16_MAX).half()


def _schedule(step: int, steps: int) -> float:
    warm = min(1.0, (step + 1) / (_WARM_UP * steps + 1))
    return warm * (1 + math.cos(math.pi * step / steps)) / 2
