"""The last look at a compressed language model: text that it did not write, and a few answers."""

import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import takewhile
from typing import Any

import torch

from jlcm.compression.decoders.windows import WINDOW, Windows, pad_windows
from jlcm.decoder import forward
from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.torch_ops import Cache, TorchOps
from jlcm.palette.palette import Weight
from jlcm.progress import track
from jlcm.tokenizing.rows import in_vocabulary
from jlcm.tokenizing.tokenizer import Tokenizer

ANSWER_TOKENS = 28
PASSAGE_TOKENS = 1300  # About, with their padding.


@cache
def _papers() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("exam.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Exam:
    config: DecoderConfig
    tokenizer: Tokenizer
    device: torch.device

    def _readable(self, tokens: Sequence[int]) -> list[int]:
        length = min(WINDOW, self.config.max_context)
        return in_vocabulary(tokens[:length], self.config.vocab_size)

    def passages(self) -> Windows:
        texts = _papers()["passages"].values()
        return pad_windows([self._readable(self.tokenizer.encode_prompt(x)) for x in texts])

    def answers(
        self,
        ops: Callable[[Mapping[str, Weight]], TorchOps],
        original: Mapping[str, Weight],
        compressed: Mapping[str, Weight],
    ) -> list[dict[str, str]]:
        """For `Record.answers`: how each model's likeliest answer begins."""
        tokenizer, chats = self.tokenizer, self.tokenizer.chat_template is not None
        questions = [x["request" if chats else "opening"] for x in _papers()["questions"]]
        encode = tokenizer.encode_sample if chats else tokenizer.encode_prompt
        prompts = [self._readable(encode(question)) for question in questions]
        if max(map(len, prompts)) + ANSWER_TOKENS > self.config.max_context:
            return []
        found, stops = [{"question": question} for question in questions], tokenizer.stop_ids()
        for name, weights in (("original", original), ("compressed", compressed)):
            answers = self._continued(ops(weights), prompts, stops)
            for entry, tokens in zip(found, answers, strict=True):
                cut = len(tokens) == ANSWER_TOKENS
                entry[name] = tokenizer.decode(tokens).strip() + "…" * cut
        return found

    def _continued(
        self, ops: TorchOps, prompts: list[list[int]], stops: Collection[int]
    ) -> list[list[int]]:
        """All go in step, since a step may read the whole model. A longer prompt answers later."""
        rows, lengths, ops.cache = [list(x) for x in prompts], list(map(len, prompts)), Cache()
        start = 0
        for end in track(range(min(lengths), max(lengths) + ANSWER_TOKENS), "answering"):
            tokens = torch.tensor([row[start:end] for row in rows], device=self.device)
            states, start = forward.trunk(ops, self.config, tokens)[:, -1:], end
            chosen = forward.head(ops, self.config, states).argmax(-1).tolist()
            rows = [row if len(row) > end else row + x for row, x in zip(rows, chosen, strict=True)]
        answers = (row[n : n + ANSWER_TOKENS] for row, n in zip(rows, lengths, strict=True))
        return [list(takewhile(lambda token: token not in stops, row)) for row in answers]
