"""What a chat template leaves out of a data set without a word."""

from collections import Counter
from collections.abc import Iterable, Iterator

from jlcm.errors import InputError
from jlcm.text.messages import Conversation
from jlcm.tokenizing.tokenizer import Tokenizer

_TRIES = 8  # Of each field. A template may write reasoning, say, only in some places.
_NOT_FIELDS = {"role", "content", "tool_call_id"}  # Most templates pair calls by order alone.


def omitted_fields(tokenizer: Tokenizer, conversations: Iterable[Conversation]) -> list[str]:
    """The variables, roles and fields of messages without which the text is the same."""
    tries, written = Counter[str](), set[str]()
    for conversation in conversations:
        for name, lacking in _without_each(conversation):
            if name not in written and tries[name] < _TRIES:
                tries[name] += 1
                if _text(tokenizer, lacking) != _text(tokenizer, conversation):
                    written.add(name)
    return sorted(tries.keys() - written)


def _text(tokenizer: Tokenizer, conversation: Conversation) -> str | None:
    try:
        return tokenizer.render_document(conversation)
    except InputError:
        return None


def _without_each(conversation: Conversation) -> Iterator[tuple[str, Conversation]]:
    variables = conversation.variables
    for name in variables:
        yield name, Conversation(conversation, {k: v for k, v in variables.items() if k != name})
    for name in {key for x in conversation for key in x if x[key]} - _NOT_FIELDS:
        messages = ({k: v for k, v in x.items() if k != name} for x in conversation)
        yield name, Conversation(messages, variables)
    for role in {x["role"] for x in conversation if x["content"]}:
        messages = (x | {"content": ""} if x["role"] == role else x for x in conversation)
        yield f"{role} messages", Conversation(messages, variables)
