"""A model's tokenizer and chat template, without importing transformers or torch."""

import ctypes
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

import tokenizers

from jlcm.assets import CHAT_TEMPLATE, CONFIG, TOKENIZER, TOKENIZER_CONFIG, parse_json
from jlcm.errors import InputError
from jlcm.text import Message, without_surrogates
from jlcm.tokenizing import templates

# Some templates write the date. Whatever is stored uses this one, so that it can be made again.
_FIXED_DATE = datetime(2025, 1, 1)
_INCOMPLETE = "\ufffd"  # What the bytes of half a character decode to.


def _release_freed_memory() -> None:
    """Parsing a large vocabulary frees tens of MB that glibc would otherwise keep resident."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Tokenizer:
    def __init__(self, assets: Mapping[str, bytes]) -> None:
        if TOKENIZER not in assets:
            raise InputError(f"the model has no {TOKENIZER}; add it to the checkpoint")
        try:
            self._tokenizer = tokenizers.Tokenizer.from_buffer(assets[TOKENIZER])
        except ValueError as error:
            raise InputError(f"{TOKENIZER} cannot be read ({error}); download it again") from error
        _release_freed_memory()
        config = parse_json(assets, TOKENIZER_CONFIG)
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        self._tokenizer.encode_special_tokens = bool(config.get("split_special_tokens"))
        self._vocab_size = parse_json(assets, CONFIG).get("vocab_size")
        tokens = {k: v.get("content") if isinstance(v, dict) else v for k, v in config.items()}
        self.special_tokens: dict[str, str] = {
            name: token
            for name, token in tokens.items()
            if name.endswith("_token") and isinstance(token, str)
        }
        template = assets.get(CHAT_TEMPLATE, b"").decode(errors="replace")
        self.chat_template = templates.default_template(template or config.get("chat_template"))

    def encode(self, text: str, special: bool = True) -> list[int]:
        """Token ids. With `special`, the tokenizer adds what it puts around a text, such as BOS."""
        ids = self._tokenizer.encode(without_surrogates(text), add_special_tokens=special).ids
        # A padding token is often added to a tokenizer and never to its model.
        if self._vocab_size and (last := max(ids, default=0)) >= self._vocab_size:
            token = self._tokenizer.id_to_token(last)
            raise InputError(f"the model has no embedding for the token {token!r}; leave it out")
        return ids

    def decode(self, ids: Sequence[int]) -> str:
        return self._tokenizer.decode(ids)

    def stream(self, ids: Iterable[int]) -> Iterator[str]:
        """The text of `ids` as they arrive, in whole characters. The end flushes what is left."""
        # A token's text depends on the one before it, so the last piece is decoded again.
        # tokenizers' DecodeStream cannot flush, and raises on a stray byte after a character.
        shown: list[int] = []
        waiting: list[int] = []
        piece = ""
        for token in ids:
            waiting.append(token)
            piece = self.decode(shown + waiting)[len(self.decode(shown)) :]
            if piece and not piece.endswith(_INCOMPLETE):
                yield piece
                shown, waiting, piece = waiting, [], ""
        if piece:
            yield piece

    def render_chat(
        self, messages: Sequence[Message], answer: bool = True, date: datetime | None = None
    ) -> str:
        """A conversation in the model's chat format. With `answer`, it opens the next turn."""
        if self.chat_template is None:
            return "\n".join(message["content"] for message in messages)
        return templates.render(
            self.chat_template,
            messages=list(messages),
            add_generation_prompt=answer,
            strftime_now=(date or datetime.now()).strftime,
            **self.special_tokens,
        )

    def encode_chat(
        self, messages: Sequence[Message], answer: bool = True, date: datetime | None = None
    ) -> list[int]:
        # A template writes its own special tokens.
        text = self.render_chat(messages, answer, date)
        return self.encode(text, special=self.chat_template is None)

    def encode_document(self, document: str | Sequence[Message]) -> list[int]:
        """A text or a finished conversation, the same on any day."""
        if isinstance(document, str):
            return self.encode(document)
        return self.encode_chat(document, answer=False, date=_FIXED_DATE)

    def encode_sample(self, request: str) -> list[int]:
        """A user's request, the same on any day, and plain if the template wants more than that."""
        try:
            return self.encode_chat([{"role": "user", "content": request}], date=_FIXED_DATE)
        except InputError:
            return self.encode(request)
