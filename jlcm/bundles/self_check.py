"""A prompt and torch's greedy answer, for an app to repeat on the device."""

from typing import Any

import torch

from jlcm.bundles.token_checks import token_checks
from jlcm.decoder.language_model import LanguageModel
from jlcm.tokenizing.rows import in_vocabulary
from jlcm.tokenizing.tokenizer import Tokenizer

_PROMPT = "What is the capital of France?"
# Each pass unpacks every weight, so it also tries the rest of the likely answer.
_GUESS = "The capital of France is Paris."
_TOKENS = 8
_UNPACKED = 2 * 10**9  # About the most weights in all the passes.
_MARGIN = 1.0  # Logits this close to the best may swap places on another processor.


@torch.no_grad()
def self_check(model: LanguageModel, tokenizer: Tokenizer, context: int) -> dict[str, Any] | None:
    """The app feeds `expected_ids` one by one, whatever it would have chosen.

    It agrees if its own choice at each step is among that step's `accepted_ids`.
    """
    prompt, stops = tokenizer.encode_sample(_PROMPT), tokenizer.stop_ids()
    most, vocab_size = min(_TOKENS, context - len(prompt)), model.config.vocab_size
    if most < 1 or max(prompt) >= vocab_size:
        return None
    guess = in_vocabulary(tokenizer.encode(_GUESS, special=False), vocab_size)
    expected: list[int] = []
    accepted = []
    for _ in range(max(2, _UNPACKED // model.config.parameters)):
        if len(expected) == most or (expected and expected[-1] in stops):
            break
        draft = guess[len(expected) : most - 1]
        rows = model(torch.tensor([prompt + expected + draft]), last=len(draft) + 1).logits[0]
        for logits, drafted in zip(rows, [*draft, None], strict=True):
            best = logits.topk(min(8, len(logits)))
            accepted.append(best.indices[best.values >= best.values[0] - _MARGIN].tolist())
            expected.append(int(best.indices[0]))
            if expected[-1] != drafted:
                break
    return {
        "prompt": _PROMPT,
        "prompt_ids": prompt,
        "expected_ids": expected,
        "accepted_ids": accepted,
        "expected_text": tokenizer.decode([token for token in expected if token not in stops]),
    } | token_checks(tokenizer)
