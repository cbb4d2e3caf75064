"""Generating text from a bundle, over one turn or many."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from jlcm.backends.registry import installed_backend
from jlcm.backends.session import DecoderSession
from jlcm.bundles.sampling import Sampling
from jlcm.errors import InputError
from jlcm.storage.bundle import Bundle
from jlcm.text import Message
from jlcm.tokenizing.tokenizer import Tokenizer


@dataclass
class Reply:
    text: str = ""
    tokens: list[int] = field(default_factory=list)  # The stop token is left out.
    prompt_tokens: int = 0
    stop_reason: str = "length"  # Or "stop" for an end-of-text token, or "context".
    prefill_tokens_per_second: float = 0.0
    decode_tokens_per_second: float = 0.0


def _require_decoder(bundle: Bundle) -> None:
    if not bundle.is_decoder:
        raise InputError(f"{bundle.folder} is no language model; check it with `jlcm validate`")


def open_decoder(bundle: Bundle, portable: bool = False) -> DecoderSession:
    """The bundle in its runtime, on its usual path unless `portable` asks for stock operators."""
    _require_decoder(bundle)
    backend = installed_backend(bundle.target)
    return backend.open_decoder(bundle, portable or backend.portable_modes(bundle)[0])


class Chat:
    """A conversation. The cache keeps what each prompt shares with the one before."""

    def __init__(self, bundle: Bundle, sampling: Sampling, portable: bool, raw: bool) -> None:
        _require_decoder(bundle)
        # Loading a tokenizer has a peak of its own, which should pass before the model is in.
        self.tokenizer = Tokenizer(bundle.assets())
        self.session = open_decoder(bundle, portable)
        self.messages: list[Message] = []
        self._sampling, self._raw = sampling, raw
        self._random = np.random.default_rng(sampling.seed)
        self._stops = set(bundle.decoder["stop_ids"])
        self._cached: list[int] = []

    def reply(self, prompt: str, limit: int, show: Callable[[str], object]) -> Reply:
        """Answer in at most `limit` tokens, passing whole characters to `show` as they come."""
        if limit < 1:
            raise InputError("--max-new-tokens must be at least 1")
        messages = [*self.messages, {"role": "user", "content": prompt}]
        if self._raw:
            ids = self.tokenizer.encode("".join(message["content"] for message in messages))
        else:
            ids = self.tokenizer.encode_chat(messages)
        if not ids:
            raise InputError("the prompt is empty; give some text")
        if len(ids) >= self.session.context:
            what = "conversation" if self.messages else "prompt"
            raise InputError(
                f"the {what} takes {len(ids)} tokens and the context is {self.session.context}; "
                "shorten it, or export again with a larger --context"
            )
        reply = Reply(prompt_tokens=len(ids))
        for piece in self.tokenizer.stream(self._generate(ids, limit, reply)):
            reply.text += piece
            show(piece)
        self.messages = [*messages, {"role": "assistant", "content": reply.text}]
        return reply

    def _feed(self, tokens: list[int]) -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        logits = self.session.feed(tokens)[0]
        self._cached += tokens
        return logits, time.perf_counter() - start

    def _generate(self, ids: list[int], limit: int, reply: Reply) -> Iterator[int]:
        same = [a == b for a, b in zip(ids[:-1], self._cached, strict=False)]
        shared = self.session.rewind([*same, False].index(False))
        del self._cached[shared:]
        logits, seconds = self._feed(ids[shared:])
        reply.prefill_tokens_per_second = (len(ids) - shared) / seconds
        decoding = 0.0
        while (
            token := self._sampling.choose(logits, self._cached, self._random)
        ) not in self._stops:
            reply.tokens.append(token)
            yield token
            if len(reply.tokens) == limit:
                return
            if len(self._cached) + 1 >= self.session.context:
                reply.stop_reason = "context"
                return
            logits, seconds = self._feed([token])
            decoding += seconds
            reply.decode_tokens_per_second = len(reply.tokens) / decoding
        reply.stop_reason = "stop"
