"""Texts and conversations with their tokens, for an app to check its tokenizer and template on."""

from contextlib import suppress
from typing import Any

from jlcm.errors import InputError
from jlcm.text import Message
from jlcm.tokenizing.tokenizer import FIXED_DATE, THINKING_SWITCHES, Tokenizer

_CODE = "def mean(xs):\n    if not xs:\n\t\treturn None\n\n    return sum(xs) / len(xs)  # 0.5\r\n"
_SCRIPTS = "Cửa Việt, Привет, Ελλάδα, 你好，世界, こんにちは, 한국어, مرحبا, नमस्ते, ไทย"
_EMOJI = "Zoë's cafe\u0301 🦙 👩\u200d🔬 🇳🇿 ❤\ufe0f"
_TEXTS = (
    "Hello, world! I'LL say it's done.",
    _CODE,
    "  two  spaces,   three,\u00a0a hard one, and" + " " * 35 + "many ",
    "Steps:\n\n1. Pay 1234567.89 on 2025-01-01\n\n\n22) ½ of ٣",
    _EMOJI,
    _SCRIPTS,
)


def _turns(*contents: str) -> list[Message]:
    return [{"role": ("user", "assistant")[n % 2], "content": x} for n, x in enumerate(contents)]


def token_checks(tokenizer: Tokenizer) -> dict[str, list[dict[str, Any]]]:
    """The `texts` and `conversations` of a self-check, but for any that the model cannot take."""
    marked = [
        f"a{token} b {token}\n" for token in [tokenizer.special_tokens.get("eos_token")] if token
    ]
    texts, conversations = [], []
    for text in (*_TEXTS, *marked):
        with suppress(InputError):
            texts.append({"text": text, "ids": tokenizer.encode(text, special=False)})
    for messages, variables in _conversations(tokenizer):
        with suppress(InputError):
            text = tokenizer.render_chat(messages, date=FIXED_DATE, variables=variables)
            ids = tokenizer.encode_rendered(text)
            conversations.append(
                {"messages": messages, "variables": variables, "text": text, "ids": ids}
            )
    return {"conversations": conversations, "texts": texts}


def _conversations(tokenizer: Tokenizer) -> list[tuple[list[Message], dict[str, Any]]]:
    short = _turns(f" What is 12 + 3456?  {_EMOJI}\n")
    long = _turns("Write it.", _CODE, _SCRIPTS, "<think>\nA list.\n</think>\n\nDone. ", "Thanks!")
    cases: list[tuple[list[Message], dict[str, Any]]] = [(short, {}), (long, {})]
    if tokenizer.takes_system:
        cases.append(
            ([{"role": "system", "content": 'Be brief.\n  Use <b> & "x".'}, *long[:3]], {})
        )
    for switch in filter(tokenizer.reads, THINKING_SWITCHES):
        cases += [(short, {switch: False}), (long, {switch: True})]
    return cases
