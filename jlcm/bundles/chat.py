"""Generating text from a bundle, over one turn or many."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jlcm.backends.registry import installed_backend
from jlcm.backends.session import DecoderSession
from jlcm.bundles.sampling import Sampling
from jlcm.errors import InputError, warn
from jlcm.storage.bundle import Bundle
from jlcm.text import Message
from jlcm.tokenizing.tokenizer import THINKING_SWITCHES, Tokenizer

_OWN_VARIABLES = ("messages", "add_generation_prompt", "strftime_now")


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


@dataclass(frozen=True)
class Prompting:
    """What the chat template is given beside the turns."""

    system: str | None = None
    thinking: bool | None = None  # None leaves it to the template.
    variables: Mapping[str, Any] = field(default_factory=dict)

    def variables_for(self, tokenizer: Tokenizer) -> dict[str, Any]:
        for name in self.variables:
            if name in _OWN_VARIABLES:
                raise InputError(f"{name} is set by the conversation; leave it out")
            if not tokenizer.reads(name):
                warn(f"the model has no chat template that reads {name}, so it has no effect")
        switches = [] if self.thinking is None else list(filter(tokenizer.reads, THINKING_SWITCHES))
        if self.thinking is not None and not switches:
            warn("the model has no chat template with a switch for thinking, so it has no effect")
        return dict.fromkeys(switches, self.thinking) | dict(self.variables)


class Chat:
    """A conversation. The cache keeps what each prompt shares with the one before."""

    def __init__(
        self,
        bundle: Bundle,
        sampling: Sampling,
        portable: bool,
        raw: bool,
        prompting: Prompting | None = None,
    ) -> None:
        _require_decoder(bundle)
        prompting = prompting or Prompting()
        if raw and prompting != Prompting():
            raise InputError(
                "--raw skips the chat template; leave it out, or the template's options"
            )
        # Loading a tokenizer has a peak of its own, which should pass before the model is in.
        self.tokenizer = Tokenizer(bundle.assets())
        self._variables = prompting.variables_for(self.tokenizer)
        self.session = open_decoder(bundle, portable)
        self.messages: list[Message] = []  # The turns, which follow the system prompt.
        system = prompting.system
        self._opening = [] if system is None else [{"role": "system", "content": system}]
        self._sampling, self._raw = sampling, raw
        self._random = np.random.default_rng(sampling.seed)
        self._stops = set(bundle.decoder["stop_ids"])
        self._cached: list[int] = []

    def reply(self, prompt: str, limit: int, show: Callable[[str], object]) -> Reply:
        """Answer in at most `limit` tokens, passing whole characters to `show` as they come.

        An answer that is interrupted stays in the conversation, as far as it got.
        """
        if limit < 1:
            raise InputError("--max-new-tokens must be at least 1")
        messages = [*self.messages, {"role": "user", "content": prompt}]
        if self._raw:
            ids = self.tokenizer.encode_prompt("".join(message["content"] for message in messages))
        else:
            whole = self.tokenizer.with_system_kept([*self._opening, *messages])
            ids = self.tokenizer.encode_chat(whole, variables=self._variables)
        if not ids:
            raise InputError("the prompt is empty; give some text")
        if len(ids) >= self.session.context:
            what = "conversation" if self.messages else "prompt"
            raise InputError(
                f"the {what} takes {len(ids)} tokens and the context is {self.session.context}; "
                "shorten it, or export again with a larger --context"
            )
        reply = Reply(prompt_tokens=len(ids))
        try:
            for piece in self.tokenizer.stream(self._generate(ids, limit, reply)):
                reply.text += piece
                show(piece)
        finally:
            if reply.tokens or reply.stop_reason == "stop":
                self.messages = [*messages, {"role": "assistant", "content": reply.text}]
        return reply

    def _feed(self, tokens: list[int]) -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        # A step that is interrupted may have changed any of the state, so none of it is kept.
        cached, self._cached = self._cached, []
        logits = self.session.feed(tokens)[0]
        self._cached = cached + tokens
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
