import json

import numpy as np
import pytest
import torch
import transformers

import jlcm
from jlcm.backends.session import DecoderSession
from jlcm.bundles.chat import Chat, Prompting
from jlcm.bundles.sampling import Sampling, checkpoint_sampling
from jlcm.errors import JlcmWarning
from jlcm.storage.bundle import Bundle
from tests.factories import CHAT_TEMPLATE, packed_decoder, transformers_twin

THINKING = CHAT_TEMPLATE + "{% if enable_thinking is false %}<think></think>{% endif %}{{ mood }}"


@pytest.fixture(scope="module")
def thinker(tmp_path_factory):
    """The bundle of a model whose template has variables, and that has sampling settings."""
    model = packed_decoder("llama1")
    settings = {"do_sample": True, "top_k": 20, "repetition_penalty": 1.1, "eos_token_id": 0}
    model.jlcm_assets["generation_config.json"] = json.dumps(settings).encode()
    model.jlcm_assets["chat_template.jinja"] = THINKING.encode()
    return jlcm.export(model, "onnx", tmp_path_factory.mktemp("thinker") / "b", context=128)


class Recurrent(DecoderSession):
    """State that cannot rewind: the next token depends on all that it has been fed."""

    def __init__(self):
        super().__init__(
            {"context": 999, "prefill_chunk": 4, "vocab_size": 320, "rewinds_until": 0}
        )
        self.seen, self.steps_left = [], -1

    def step(self, tokens, all_logits):
        self.seen = [*(self.seen if self.position else []), *tokens.tolist()]
        self.steps_left -= 1
        if self.steps_left == 0:
            raise KeyboardInterrupt
        return np.eye(320, dtype=np.float32)[[66 + sum(self.seen) % 26]]  # A small letter.


def open_chat(folder, stops=True, prompting=None, **sampling):
    bundle = Bundle.open(folder)
    if not stops:  # What a compressed model says, an end of text included, depends on the CPU.
        bundle.decoder["stop_ids"].clear()
    return Chat(bundle, Sampling(**sampling), portable=True, raw=False, prompting=prompting)


def transformers_answer(model, chat, messages, **options):
    prompt = torch.tensor([chat.tokenizer.encode_chat(messages)])
    return transformers_twin(model).generate(prompt, **options)[0, prompt.shape[1] :].tolist()


def test_a_second_turn_reuses_the_cache_and_matches_transformers(compressed):
    chat, pieces = open_chat(compressed / "onnx", repetition_penalty=1.3), []
    chat.reply("The river", 6, pieces.append)
    pieces.clear()

    reply = chat.reply("The mill", 6, pieces.append)

    options = {"max_new_tokens": 6, "repetition_penalty": 1.3}
    expected = transformers_answer(jlcm.load(compressed), chat, chat.messages[:-1], **options)
    assert reply.tokens == expected
    assert "".join(pieces) == reply.text == chat.tokenizer.decode(expected)


def test_generation_stops_at_any_of_several_end_ids(tmp_path):
    model = packed_decoder("llama1")
    chat = open_chat(jlcm.export(model, "onnx", tmp_path / "a", context=64))
    free = chat.reply("Hi", 8, len).tokens
    stop = next(token for token in free if token != free[0])
    model.jlcm_assets["generation_config.json"] = json.dumps({"eos_token_id": [1, stop]}).encode()

    reply = open_chat(jlcm.export(model, "onnx", tmp_path / "b", context=64)).reply("Hi", 8, len)

    assert (reply.tokens, reply.stop_reason) == (free[: free.index(stop)], "stop")


def test_a_full_context_ends_the_answer_and_refuses_the_next_turn(compressed):
    chat = open_chat(compressed / "onnx", stops=False)
    reply = chat.reply("The river runs past the old mill. " * 5, 999, len)

    assert (reply.stop_reason, reply.prompt_tokens + len(reply.tokens)) == ("context", 128)
    with pytest.raises(jlcm.InputError, match=r"conversation takes .* context is 128"):
        chat.reply("More", 5, len)
    assert len(chat.messages) == 2


@pytest.mark.parametrize(
    ("sampling", "shares"),
    [
        (Sampling(1.0), [0.1, 0.6, 0.3]),
        (Sampling(0.5), [1 / 46, 36 / 46, 9 / 46]),
        (Sampling(1.0, top_k=2), [0, 2 / 3, 1 / 3]),
        (Sampling(1.0, top_p=0.7), [0, 2 / 3, 1 / 3]),
        (Sampling(1.0, top_p=0.5), [0, 1, 0]),
    ],
)
def test_tokens_are_drawn_in_the_shares_worked_out_by_hand(sampling, shares):
    logits, random = np.log([0.1, 0.6, 0.3]), np.random.default_rng(0)
    drawn = [sampling.choose(logits, [], random) for _ in range(4000)]
    np.testing.assert_allclose(np.bincount(drawn, minlength=3) / 4000, shares, atol=0.025)


@pytest.mark.parametrize("interrupted_at", [None, 2, 6])
@pytest.mark.parametrize("reset", [False, True])
def test_state_that_cannot_rewind_is_right_after_a_cut_an_interrupt_or_a_reset(
    thinker, interrupted_at, reset
):
    chat, shown = open_chat(thinker), []
    chat.session = session = Recurrent()
    if interrupted_at:
        session.steps_left = interrupted_at
        with pytest.raises(KeyboardInterrupt):
            chat.reply("Hi", 9, shown.append)
    else:
        chat.reply("Hi", 9, shown.append)
    assert [x["content"] for x in chat.messages] == (["Hi", "".join(shown)] if shown else [])
    if reset:
        chat.messages.clear()

    chat.reply("Hi", 1, len)

    assert session.seen == chat.tokenizer.encode_chat(chat.messages[:-1])


def test_the_system_prompt_and_variables_reach_the_template_as_in_transformers(thinker):
    chat = open_chat(thinker, prompting=Prompting("Be brief.", False, {"mood": "calm"}))
    chat.session = session = Recurrent()
    chat.reply("Forgotten", 1, len)
    chat.messages.clear()
    chat.reply("Hi", 1, len)

    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]
    expected = transformers.PreTrainedTokenizerFast.from_pretrained(thinker).apply_chat_template(
        messages, add_generation_prompt=True, enable_thinking=False, mood="calm"
    )
    assert session.seen == expected["input_ids"]


@pytest.mark.parametrize(
    ("prompting", "named"),
    [(Prompting(thinking=True), "thinking"), (Prompting(variables={"mod": 1}), "mod")],
)
def test_a_variable_that_the_template_never_reads_is_named(compressed, prompting, named):
    with pytest.warns(JlcmWarning, match=named):
        open_chat(compressed / "onnx", prompting=prompting)


def test_the_manifest_gives_an_app_the_stops_the_sampling_and_transformers_tokens(thinker):
    manifest = Bundle.open(thinker).manifest
    theirs, check = (
        transformers.PreTrainedTokenizerFast.from_pretrained(thinker),
        manifest["self_check"],
    )

    assert manifest["decoder"]["stop_ids"] == [0, 1]
    assert manifest["chat"]["sampling"] == {
        "temperature": 1,
        "top_k": 20,
        "repetition_penalty": 1.1,
    }
    assert len(check["texts"]) > 5
    for case in check["texts"]:
        assert theirs.encode(case["text"], add_special_tokens=False) == case["ids"]
    assert {"system", "user"} == {case["messages"][0]["role"] for case in check["conversations"]}
    assert {"enable_thinking": False} in [case["variables"] for case in check["conversations"]]
    for case in check["conversations"]:
        options = case["variables"] | {"add_generation_prompt": True}
        assert (
            theirs.apply_chat_template(case["messages"], tokenize=False, **options) == case["text"]
        )
        assert theirs.apply_chat_template(case["messages"], **options)["input_ids"] == case["ids"]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, {}),
        ({"do_sample": False, "temperature": 0.6}, {"temperature": 0}),
        ({"do_sample": True, "temperature": 0.6, "top_k": -1}, {"temperature": 0.6, "top_k": 0}),
        ({"top_p": 0.9, "top_k": None}, {"top_p": 0.9}),
    ],
)
def test_the_checkpoints_sampling_settings_are_read(settings, expected):
    assert checkpoint_sampling({"generation_config.json": json.dumps(settings)}) == expected


def test_a_sampling_setting_that_cannot_be_used_is_named_and_left_out():
    with pytest.warns(JlcmWarning, match="top_p"):
        assert checkpoint_sampling({"generation_config.json": b'{"top_p": 0}'}) == {}


def test_run_takes_the_checkpoints_sampling_on_request_and_says_where_it_cut(thinker, cli):
    command = ["run", thinker, "--prompt", "Hi", "--max-new-tokens", 6, "--seed", 1]
    _, greedy, notice = cli(*command)
    spelled = cli(*command, "--temperature", 1, "--top-k", 20, "--repetition-penalty", 1.1)[1]

    assert cli(*command, "--model-sampling")[1] == spelled != greedy
    assert cli(*command, "--model-sampling", "--top-k", 1, "--repetition-penalty", 1)[1] == greedy
    assert "cut at the limit of 6 tokens" in notice


def test_run_passes_on_the_templates_options(thinker, cli):
    def length(*options):
        command = ["run", thinker, "--prompt", "Hi", "--max-new-tokens", 1, "--json", *options]
        return json.loads(cli(*command)[1])["prompt_tokens"]

    plain = length()
    assert length("--no-thinking") == length("--template-var", "enable_thinking=False") > plain
    assert length("--thinking") == plain < length("--system", "Be brief.")
    assert length("--template-var", "mood=Z=Z") == plain + 3


def test_a_bundle_without_a_tokenizer_says_so(tmp_path):
    model = packed_decoder("llama1")
    del model.jlcm_assets["tokenizer.json"]
    with pytest.warns(JlcmWarning, match="no tokenizer"):
        jlcm.export(model, "onnx", tmp_path / "b", context=16)
