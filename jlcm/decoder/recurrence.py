"""The mechanisms with a state of fixed size, on torch tensors. Each also returns its new state."""

import torch
from torch import Tensor
from torch.nn import functional

_CHUNK = 64


def convolve(x: Tensor, taps: Tensor, past: Tensor | None) -> tuple[Tensor, Tensor]:
    """x [batch, tokens, channels], taps [channels, n], and the last n − 1 inputs."""
    count, tokens = taps.shape[1], x.shape[1]
    joined = functional.pad(x, (0, 0, count - 1, 0)) if past is None else torch.cat([past, x], 1)
    y = joined[:, :tokens] * taps[:, 0]
    for tap in range(1, count):
        y = y.addcmul(joined[:, tap : tap + tokens], taps[:, tap])
    return y, joined[:, tokens:].clone()


def delta_rule(
    q: Tensor, k: Tensor, v: Tensor, decay: Tensor, rate: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    """q, k and v [batch, heads, tokens, width]; the log of the decay, and the rate, without width.

    The corrections u that a chunk's tokens write depend on each other through one triangular
    system, so a chunk takes a few products, where its tokens would each take a pass over the state.
    """
    if state is None:
        state = v.new_zeros(*v.shape[:2], v.shape[3], k.shape[3])
    outputs = []
    for start in range(0, q.shape[2], _CHUNK):
        queries, keys, values, decays, rates = (
            x[:, :, start : start + _CHUNK] for x in (q, k, v, decay[..., None], rate[..., None])
        )
        total = decays.cumsum(2)
        kept = total.exp()  # Of the state before the chunk.
        between = (total - total.mT).clamp_max(0).exp().tril()  # Of an earlier token's correction.
        coupling = (rates * (keys @ keys.mT) * between).tril(-1)
        wanted = rates * (values - kept * (keys @ state.mT))
        u = torch.linalg.solve_triangular(coupling, wanted, upper=False, unitriangular=True)
        outputs.append(kept * (queries @ state.mT) + (queries @ keys.mT * between) @ u)
        state = kept[:, :, -1:] * state + (u.mT * between[:, :, -1:]) @ keys
    return torch.cat(outputs, 2), state
