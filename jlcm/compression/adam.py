"""Adam (Kingma and Ba, 2015), with a state that is easy to store."""

from collections.abc import Mapping

import torch
from torch import Tensor


class Adam:
    """Moves `value` in place. All that lies along its first axis shares one second moment."""

    def __init__(self, value: Tensor, rate: float, epsilon: float) -> None:
        self.value, self.rate, self.epsilon, self.steps = value, rate, epsilon, 0
        self.mean, self.square = torch.zeros_like(value), torch.zeros_like(value[0])

    def step(self, gradient: Tensor) -> None:
        """Overwrites `gradient`."""
        self.steps += 1
        self.mean.lerp_(gradient, 0.1)
        self.square.lerp_(gradient.square_().amax(0), 0.01)
        size = (self.square / (1 - 0.99**self.steps)).sqrt_().add_(self.epsilon)
        self.value.addcdiv_(self.mean, size, value=-self.rate / (1 - 0.9**self.steps))

    def state(self) -> dict[str, Tensor]:
        steps = torch.tensor(self.steps)
        return {"value": self.value, "mean": self.mean, "square": self.square, "steps": steps}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for name, tensor in self.state().items():
            tensor.copy_(state[name])
        self.steps = int(state["steps"])
