"""Both apps' libraries against `jlcm run`, on bundles that the exporters have just written."""

import json
import re
import shutil
import warnings

import numpy as np
import pytest

from jlcm.bundles.chat import Chat, Prompting, open_decoder
from jlcm.bundles.sampling import Sampling
from jlcm.storage.bundle import Bundle
from tests.apps.bridge import Refused
from tests.apps.tools import ROOT
from tests.factories import tokenizer_assets
from tests.families import CASES

SYSTEM = "Be brief."
# The first is longer than a prefill chunk.
TURNS = ["Où est le café, s'il vous plaît? 🙂 " * 2, 'Say "more".\n', "?"]


def open_in(app, bundle, copy=None):
    engine = {"operators": bundle.runtime["operators"]} if bundle.target == "executorch" else {}
    return app.open(copy or bundle.folder, **engine)


def watched(bundle, **prompting):
    """The desktop's chat, and the list that its logits go to."""
    desktop = Chat(bundle, Sampling(), False, False, Prompting(**prompting))
    step, logits = desktop.session.step, []
    desktop.session.step = lambda *arguments: logits.append(step(*arguments)) or logits[-1]
    return desktop, logits


def assert_same_chat(app, bundle):
    """A cut answer, a stopped one, a further turn, and then a new chat."""
    open_in(app, bundle)
    desktop, logits = watched(bundle, system=SYSTEM)
    for text, tokens, stops in [(TURNS[0], 6, False), (TURNS[1], 2, True), (TURNS[2], 3, False)]:
        reply = desktop.reply(text, tokens, lambda _: None)
        limits = {"stop_after": tokens, "max_tokens": 99} if stops else {"max_tokens": tokens}
        state = app.do("send", text=text, system=SYSTEM, **limits)
        if reply.stop_reason == "length":
            assert ("Stopped" if stops else "was cut") in state["notice"]
            # The apps drop half a character at the end of such an answer.
            shown = state["messages"][-1]["content"]
            assert reply.text == shown or (
                reply.text.startswith(shown) and reply.text[-1] == "\ufffd"
            )
            desktop.messages[-1]["content"] = shown
        assert state["messages"] == desktop.messages
    desktop.messages = []
    desktop.reply(TURNS[1], 2, lambda _: None)
    app.do("new_chat")
    assert len(app.do("send", text=TURNS[1], system=SYSTEM, max_tokens=2)["messages"]) == 2
    # A random model's choices hide a wrong position or a lost state. Its logits do not.
    np.testing.assert_allclose(app.logits, np.concatenate(logits), atol=1e-3)
    assert app.do("self_check").startswith("Self-check passed")


@pytest.mark.parametrize(
    ("app", "target", "options"),
    [
        ("android", "onnx", {}),
        ("android", "onnx", {"kv_bits": 8}),
        ("android", "executorch", {"family": "lfm2"}),
        ("ios", "onnx", {"kv_bits": 16}),
        ("ios", "onnx", {"kv_bits": 8}),
        ("ios", "coreml", {}),
        # Between them: rings, states that the app keeps, and a cache that chunks share.
        ("ios", "coreml", {"family": "lfm2"}),
        ("ios", "coreml", {"family": "gemma4"}),
        ("ios", "coreml", {"family": "gemma4", "ios": 17}),
    ],
    indirect=["app"],
    ids=str,
)
def test_the_app_chats_as_the_desktop_does(app, exported, target, options):
    """This fails if a tensor name, a shape or a manifest key drifts from what the app uses."""
    with warnings.catch_warnings(action="ignore"):
        assert_same_chat(app, Bundle.open(exported(target, **options)))
    with pytest.raises(Refused, match="The context is full"):
        app.do("send", text=TURNS[0] * 3, max_tokens=1)


@pytest.mark.parametrize("family", ["mistral", *CASES])
def test_no_family_needs_code_in_the_app(app, exported, family):
    assert_same_chat(app, Bundle.open(exported("onnx", family)))


def edited(folder, to, edit):
    """A copy of a bundle, whose manifest `edit` has changed. The apps check no checksum of it."""
    shutil.copytree(folder, to, dirs_exist_ok=True)
    manifest = json.loads((to / "jlcm.json").read_text())
    edit(manifest)
    (to / "jlcm.json").write_text(json.dumps(manifest))
    return to


@pytest.mark.parametrize(
    ("app", "name"),
    [
        ("android", "v1-onnx"),
        ("android", "v1-executorch"),
        *(("ios", x) for x in ("v1-onnx", "v1-coreml", "v1-coreml-ios17")),
    ],
    indirect=["app"],
)
def test_a_released_bundle_runs(app, tmp_path, name):
    """It has no tokenizer, so it gets one whose first tokens are punctuation."""
    bundle = Bundle.open(ROOT / "tests/storage/fixtures" / name)
    edited(
        bundle.folder, tmp_path, lambda x: x.update(chat={"template": None, "special_tokens": {}})
    )
    (tmp_path / "tokenizer.json").write_bytes(tokenizer_assets()["tokenizer.json"])
    open_in(app, bundle, tmp_path)
    app.do("send", text="!#%&", max_tokens=2)
    session = open_decoder(bundle)
    first = session.feed([2, 4, 6, 7])
    expected = np.concatenate([first, session.feed([first.argmax()])])
    np.testing.assert_allclose(app.logits, expected, atol=0.1 * np.abs(expected).max())


def test_thinking_and_variables_reach_the_template(app, exported, tmp_path):
    template = "{{ raise_exception([enable_thinking, mode] | tojson) if mode }}Hi"
    folder = edited(exported("onnx"), tmp_path, lambda x: x["chat"].update(template=template))
    assert app.open(folder)["can_think"]
    with pytest.raises(Refused, match=r'\[false, {"depth": \[1, 2.5, null\]}\]'):
        variables = {"mode": {"depth": [1, 2.5, None]}}
        app.do("send", text="?", thinking=False, variables=variables, max_tokens=1)
    assert not app.open(exported("onnx"))["can_think"]


def test_the_checkpoints_sampling_settings_are_used(app, exported, tmp_path):
    own = {"temperature": 0.6, "top_p": 0.9}
    folder = edited(exported("onnx"), tmp_path, lambda x: x["chat"].update(sampling=own))
    assert app.open(folder)["sampling"] == [0.6, 0, 0.9, 1]
    assert app.open(exported("onnx"))["sampling"] == pytest.approx([0.7, 40, 0.95, 1.1])


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda x: x["accepted_ids"][1].clear(), "at step 2"),
        (lambda x: x["prompt_ids"].insert(0, x["prompt_ids"][0]), "at step|the tokens of"),
        (lambda x: x.update(prompt="What?"), "the tokens of “What"),
        (lambda x: x.update(expected_text="other"), "the tokenizer wrote"),
        (lambda x: x["texts"][-1]["ids"].pop(), "the tokens of"),
        (lambda x: x["conversations"][-1]["ids"].pop(), "the tokens of"),
        (lambda x: x["conversations"][-1]["messages"].pop(), "the template wrote"),
    ],
    ids=["choice", "prompt ids", "prompt", "answer", "text", "conversation ids", "conversation"],
)
def test_the_self_check_forgives_no_difference(app, exported, tmp_path, fault, words):
    app.open(edited(exported("onnx"), tmp_path, lambda x: fault(x["self_check"])))
    assert re.match(f"Self-check failed: ({words})", app.do("self_check"))
