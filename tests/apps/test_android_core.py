"""The Android app's core on the JVM, with bundles that the exporter has just written."""

import json
import subprocess
import tomllib
from datetime import datetime
from functools import cache

import numpy as np
import pytest

import jlcm
from jlcm.bundles.chat import Chat
from jlcm.bundles.sampling import Sampling
from jlcm.planning.devices import DEVICES, app_allowance
from jlcm.storage.bundle import Bundle
from jlcm.tokenizing.templates import render
from tests.apps.android.bridge import Bridge
from tests.apps.android.tools import DEMO, build_native, compile_kotlin, run
from tests.factories import packed_decoder
from tests.tools import need

PINNED = tomllib.loads((DEMO / "gradle/libs.versions.toml").read_text())["versions"]
PHONE = {"api": 30, "abi": "arm64-v8a", "ramBytes": 2 << 30}
MAX_TOKENS = 6
# The first is longer than a prefill chunk.
TURNS = ["Où est le café, s'il vous plaît? 🙂 " * 2, 'Say "more".\n']


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def export(target, kv_bits):
        folder = tmp_path_factory.mktemp(target) / "bundle"
        return jlcm.export(packed_decoder(), target, folder, context=192, kv_bits=kv_bits)

    return lambda target, kv_bits=None: export(target, kv_bits)


@pytest.fixture(scope="module")
def java(tmp_path_factory):
    program = need("java")
    class_path = compile_kotlin(tmp_path_factory.mktemp("classes"))
    return [program, "-Xmx64m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", class_path]


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    return build_native(tmp_path_factory.mktemp("native"), "host", "jlcm_demo").parent


@pytest.fixture
def app(java, native):
    command = [*java, f"-Djava.library.path={native}", "jlcm.bridge.BridgeKt"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, encoding="utf-8") as process:
        yield Bridge(process)
        process.kill()


@pytest.fixture
def open_bundle(app, tmp_path):
    def open_in_app(folder, phone=PHONE, **engine):
        engine = engine or {"onnxruntime": PINNED["onnxruntime"]}
        paths = {"bundle": str(folder), "store": str(tmp_path / "store")}
        return app.do("open", **paths, phone=phone, max_tokens=MAX_TOKENS, **engine)

    return open_in_app


def test_the_kotlin_tests_pass(java, exported):
    sources = (DEMO / "core/src/test").rglob("*Test.kt")
    classes = {f"jlcm.core.{path.stem}": path.read_text().count("@Test") for path in sources}
    output = run(*java, "org.junit.runner.JUnitCore", *classes, JLCM_BUNDLE=str(exported("onnx")))
    assert f"OK ({sum(classes.values())} tests)" in output


@pytest.mark.parametrize(
    ("target", "kv_bits"), [("onnx", None), ("onnx", 16), ("onnx", 8), ("executorch", None)]
)
def test_the_app_chats_as_the_desktop_does(app, open_bundle, exported, target, kv_bits):
    """This fails if a tensor name, a shape or a manifest key drifts from what the app uses."""
    bundle = Bundle.open(exported(target, kv_bits))
    engine = {"operators": bundle.runtime["operators"]} if target == "executorch" else {}
    state = open_bundle(bundle.folder, **engine)
    assert (state["notice"], state["planned"]) == ("", bundle.manifest["plan"]["peak_bytes"])
    assert 10 << 20 < state["peak"] < 1 << 30

    desktop = Chat(bundle, Sampling(), portable=False, raw=False)
    step, logits = desktop.session.step, []
    desktop.session.step = lambda *arguments: logits.append(step(*arguments)) or logits[-1]
    for text in TURNS:
        desktop.reply(text, MAX_TOKENS, lambda _: None)
        # The app drops half a character at the end of an answer.
        desktop.messages[-1]["content"] = desktop.messages[-1]["content"].rstrip("\ufffd")
        assert desktop.messages[-1]["content"]
        assert app.do("send", text=text)["messages"] == desktop.messages
    # A random model's choices hide a wrong position or a lost cache. Its logits do not.
    np.testing.assert_allclose(app.logits, np.concatenate(logits), atol=1e-3)
    assert app.do("self_check")["notice"].startswith("Self-check passed")
    assert "The context is full" in app.do("send", text=TURNS[0])["notice"]


def test_executorch_is_refused_where_it_cannot_run(open_bundle, exported):
    folder = exported("executorch")
    runtime = Bundle.open(folder).runtime
    assert runtime["executorch"].split(".")[:2] == PINNED["executorch"].split(".")[:2]
    assert "Install the executorch build" in open_bundle(folder)["notice"]
    assert "lacks jlcm::" in open_bundle(folder, operators=["aten::add.out"])["notice"]
    old = open_bundle(folder, PHONE | {"abi": "armeabi-v7a"}, operators=runtime["operators"])
    assert "this phone is armeabi-v7a" in old["notice"]


def test_each_phone_takes_what_the_planner_allows_it(open_bundle, exported, tmp_path):
    manifest = json.loads((exported("onnx") / "jlcm.json").read_text())
    for name in manifest["files"]:
        (tmp_path / name).symlink_to(exported("onnx") / name)
    for ram, abi in {(x.ram_bytes, x.abi) for x in DEVICES if x.platform == "android"}:
        manifest["plan"]["peak_bytes"] = app_allowance(ram, "android")
        (tmp_path / "jlcm.json").write_text(json.dumps(manifest))
        # Android reports less RAM than a phone is sold with.
        assert open_bundle(tmp_path, PHONE | {"abi": abi, "ramBytes": ram * 3 // 4})["notice"] == ""


def test_templates_render_as_on_the_desktop(app):
    template = """{{- bos_token }}
{%- set state = namespace(turns=0) %}
{% if messages[0]['role'] == 'system' %}
    {% set system = messages[0].content | trim %}
    {% set messages = messages[1:] %}
    <<{{ system | tojson }}>>
{% endif %}
{% if tools is defined and tools is not none %}Tools!{% endif %}
{% for message in messages if message.role != 'tool' %}
    {% set state.turns = state.turns + 1 %}
    {{ loop.index0 }} {{ message.role | upper }}:
    {{ message.content.split('</think>')[-1].strip() }}
    {{- eos_token if not loop.last }}
{% endfor %}
{{ state.turns }}
"""
    contents = {"system": ' Be "brief". ', "user": "é 🙂 \0 {{ x }}", "assistant": "a</think> b\n"}
    messages = [{"role": role, "content": content} for role, content in contents.items()]
    variables = {"messages": messages, "bos_token": "<s>", "eos_token": "</s>"}
    assert app.do("render", template=template, variables=variables) == render(template, **variables)


def test_templates_have_the_date_and_can_refuse(app):
    year = app.do("render", template="{{ strftime_now('%Y') }}", variables={})
    assert 0 <= datetime.now().year - int(year) <= 1
    refusal = app.do("render", template="{{ raise_exception('No 🙂') }}", variables={})
    assert refusal.startswith("java.lang.IllegalStateException: No ")


def test_the_cache_may_be_larger_than_the_heap(app):
    assert app.do("allocate", bytes=512 << 20) == [True, 512 << 20, 0, 7]
