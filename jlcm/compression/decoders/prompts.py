"""What a model is asked to write: English, code, and the other languages that it speaks."""

import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import count, cycle, product

import torch

from jlcm.tokenizing.rows import in_vocabulary
from jlcm.tokenizing.tokenizer import Tokenizer

ENGLISH, CODE = "English", "code"
# Times the surprise at the language that the model knows best, for a passage of the same meaning.
# Small multilingual models measure 1.3 to 1.9, and small English ones 2.3 and more.
_MOST_SURPRISE = 2.0
_MOST_TOKENS = 5  # Times English's. A language that is spelled out at such length is not tried.
OWN_SHARE = 3 / 8  # Of all calibration text, the part that the primer leaves to the model.
_ENGLISH_WORTH = 4  # In that part, English and code get as much as so many other languages.
_TURNS = (ENGLISH, ENGLISH, CODE, ENGLISH, ENGLISH)
_PROMPTED_PER_FREE = 2  # A free text starts from a random token, and so may be about anything.

Tokens = list[int]


@dataclass(frozen=True)
class Language:
    """An entry of languages.toml, whose first lines say what these are."""

    probe: str
    openings: Sequence[str]
    requests: Sequence[str]
    topics: Sequence[str] = ()
    held_out_topics: Sequence[str] = ()

    def texts(self, templates: Sequence[str], held_out: bool) -> Sequence[str]:
        if not self.topics:
            return templates[-1:] if held_out else templates[:-1]
        topics = self.held_out_topics if held_out else self.topics
        return [template.format(topic) for template, topic in product(templates, topics)]


def read_languages() -> dict[str, Language]:
    text = files(__package__).joinpath("languages.toml").read_text(encoding="utf-8")
    return {name: Language(**entry) for name, entry in tomllib.loads(text).items()}


def spoken_languages(
    tokenizer: Tokenizer, surprise: Callable[[Tokens], float], context: int
) -> dict[str, Language]:
    """Those that the model predicts about as well as its best. `surprise` is a text's, in nats.

    A tokenizer alone cannot tell: any that falls back on bytes spells every language.
    """
    languages = read_languages()
    probes = {name: tokenizer.encode_prompt(f"\n{x.probe}") for name, x in languages.items()}
    if not 1 < len(probes[ENGLISH]) <= context:
        return {ENGLISH: languages[ENGLISH]}
    longest = min(context, _MOST_TOKENS * len(probes[ENGLISH]))
    nats = {name: surprise(x) for name, x in probes.items() if 1 < len(x) <= longest}
    best = min((name for name in nats if name != CODE), key=nats.__getitem__)
    return {x: languages[x] for x in nats if x == best or nats[x] <= _MOST_SURPRISE * nats[best]}


@dataclass
class Prompter:
    tokenizer: Tokenizer | None
    languages: dict[str, Language]
    vocab_size: int
    random: torch.Generator

    def prompts(self, held_out: bool, share: float = 1) -> Iterator[Tokens]:
        """Endless openings, for this `share` of a text whose rest is in English."""
        if (tokenizer := self.tokenizer) is None:
            while True:
                yield self._free(2)
        streams = {name: self._in_language(tokenizer, name, held_out) for name in self.languages}
        names = [name for name in streams if name not in (ENGLISH, CODE)]
        foreign = OWN_SHARE / share * len(names) / (len(names) + _ENGLISH_WORTH)
        others, turns = cycle(names), cycle(_TURNS)
        for number in count():
            turn = None if int((number + 1) * foreign) > int(number * foreign) else next(turns)
            if turn == CODE and CODE not in streams:
                turn = ENGLISH
            prompt = next(streams[turn if turn in streams else next(others)])
            yield in_vocabulary(prompt, self.vocab_size)

    def _free(self, length: int) -> Tokens:
        return torch.randint(self.vocab_size, (length,), generator=self.random).tolist()

    def _in_language(self, tokenizer: Tokenizer, name: str, held_out: bool) -> Iterator[Tokens]:
        """Prose, and with English free text. A chat model gets a request every other time."""
        language = self.languages[name]
        prose = [*map(tokenizer.encode_prompt, language.texts(language.openings, held_out))]
        if name == ENGLISH:
            opening, free = tokenizer.encode_prompt(""), len(prose) // _PROMPTED_PER_FREE
            # Even ids start fitted text and odd ones held-out text, so that no start is shared.
            prose += [[*opening, self._free(1)[0] // 2 * 2 + held_out] for _ in range(free)]
        kinds = [prose]
        if tokenizer.chat_template is not None:
            requests = language.texts(language.requests, held_out)
            kinds.insert(0, [*map(tokenizer.encode_sample, requests)])
        return map(next, cycle(map(self._shuffled, kinds)))

    def _shuffled(self, prompts: Sequence[Tokens]) -> Iterator[Tokens]:
        order = torch.randperm(len(prompts), generator=self.random).tolist()
        return cycle(prompts[number] for number in order)
