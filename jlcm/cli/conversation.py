"""A chat on the terminal."""

import json
import sys
from dataclasses import asdict

from jlcm.bundles.chat import Chat
from jlcm.bundles.peak import peak_bytes
from jlcm.cli.printing import speed
from jlcm.errors import InputError
from jlcm.planning.units import format_size
from jlcm.progress import say


def answer(chat: Chat, prompt: str, limit: int, as_json: bool) -> None:
    reply = chat.reply(prompt, limit, lambda piece: as_json or print(piece, end="", flush=True))
    result = asdict(reply) | {"peak_bytes": peak_bytes(), "engine": chat.session.engine}
    print(json.dumps(result) if as_json else "", flush=True)
    if reply.stop_reason == "context":
        say(f"[the context of {chat.session.context} tokens is full]")
    if not as_json:
        if reply.stop_reason == "length":
            say(f"[cut at the limit of {limit} tokens; raise --max-new-tokens for more]")
        say(f"[{chat.session.engine}: {speed(result)}, peak {format_size(peak_bytes())}]")


def converse(chat: Chat, limit: int, as_json: bool) -> None:
    say("Type a message. /reset starts a new conversation, and /exit leaves.")
    while True:
        if sys.stdin.isatty():
            print("> ", end="", file=sys.stderr, flush=True)
        try:
            prompt = input().strip()
        except (EOFError, KeyboardInterrupt):
            return
        if prompt in ("/exit", "/quit"):
            return
        try:
            if prompt == "/reset":
                chat.messages.clear()
            elif prompt:
                answer(chat, prompt, limit, as_json)
        except InputError as error:
            say(f"jlcm: {error}. /reset starts a new conversation.")
        except KeyboardInterrupt:
            say("\n[stopped]")
