"""Choosing the next token from logits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlcm.assets import GENERATION_CONFIG, parse_json
from jlcm.errors import InputError, warn

SETTINGS = {"temperature": float, "top_k": int, "top_p": float, "repetition_penalty": float}


@dataclass(frozen=True)
class Sampling:
    temperature: float = 0.0  # 0 always takes the most likely token.
    top_k: int = 0  # 0 keeps every token.
    top_p: float = 1.0
    repetition_penalty: float = 1.0
    seed: int | None = None

    def __post_init__(self) -> None:
        limits = {
            "--temperature must be 0 or more": 0 <= self.temperature < float("inf"),
            "--top-k must be 0 or more": self.top_k >= 0,
            "--top-p must be above 0 and at most 1": 0 < self.top_p <= 1,
            "--repetition-penalty must be above 0": 0 < self.repetition_penalty < float("inf"),
            "--seed must be 0 or more": (self.seed or 0) >= 0,
        }
        for message, holds in limits.items():
            if not holds:
                raise InputError(message)

    def choose(self, logits: np.ndarray, seen: Sequence[int], random: np.random.Generator) -> int:
        if self.repetition_penalty != 1:
            logits, ids, penalty = logits.copy(), np.unique(seen), self.repetition_penalty
            logits[ids] = np.where(logits[ids] > 0, logits[ids] / penalty, logits[ids] * penalty)
        if self.temperature == 0:
            return int(logits.argmax())
        order = np.argsort(-logits)[: self.top_k or None]
        chances = np.exp((logits[order].astype(np.float64) - logits[order[0]]) / self.temperature)
        total = np.cumsum(chances / chances.sum())
        kept = min(int(np.searchsorted(total, self.top_p)), len(total) - 1)
        return int(order[np.searchsorted(total, random.random() * total[kept])])


def checkpoint_sampling(assets: Mapping[str, bytes]) -> dict[str, Any]:
    """Those of `SETTINGS` that the model's makers chose, with a temperature of 0 for greedy."""
    config, chosen = parse_json(assets, GENERATION_CONFIG), dict[str, Any]()
    for name, kind in SETTINGS.items():
        if (value := config.get(name)) is None:
            continue
        try:
            chosen[name] = max(kind(value), 0) if name == "top_k" else kind(value)  # -1 is "off".
            Sampling(**{name: chosen[name]})
        except (ValueError, TypeError, OverflowError):
            chosen.pop(name, None)
            warn(f"{name} in {GENERATION_CONFIG} cannot be {value!r}, so it is left out")
    if (samples := config.get("do_sample")) is None:
        return chosen
    return {"temperature": 1.0} | chosen if samples else chosen | {"temperature": 0.0}


def chosen_sampling(given: Mapping[str, Any], assets: Mapping[str, bytes] | None) -> Sampling:
    """The `given` settings that are not None, over those in a model's `assets` if there are any."""
    defaults = {} if assets is None else checkpoint_sampling(assets)
    if assets is not None and not defaults:
        warn("the checkpoint has no sampling settings, so the usual defaults apply")
    return Sampling(**defaults | {name: x for name, x in given.items() if x is not None})
