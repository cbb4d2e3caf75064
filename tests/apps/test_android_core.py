"""The Android library on the JVM: its own tests, and what only Android refuses."""

import json

import pytest

from jlcm.planning.devices import DEVICES, app_allowance
from jlcm.storage.bundle import Bundle
from tests.apps.android.tools import LIBRARY, pinned
from tests.apps.bridge import Refused
from tests.apps.tools import run


def test_the_kotlin_tests_pass(java, exported):
    sources = (LIBRARY / "src/test").rglob("*Test.kt")
    classes = {f"jlcm.{path.stem}": path.read_text().count("@Test") for path in sources}
    output = run(*java, "org.junit.runner.JUnitCore", *classes, JLCM_BUNDLE=str(exported("onnx")))
    assert f"OK ({sum(classes.values())} tests)" in output


def test_executorch_is_refused_where_it_cannot_run(android, exported):
    folder = exported("executorch")
    runtime = Bundle.open(folder).runtime
    assert runtime["executorch"].split(".")[:2] == pinned("executorch").split(".")[:2]
    faults = {
        "Install the executorch build": {},
        "lacks jlcm::": {"operators": ["aten::add.out"]},
        "this phone is armeabi-v7a": {"abi": "armeabi-v7a", "operators": runtime["operators"]},
    }
    for words, phone in faults.items():
        with pytest.raises(Refused, match=words):
            android.open(folder, **phone)


def test_each_phone_takes_what_the_planner_allows_it(android, exported, tmp_path):
    manifest = json.loads((exported("onnx") / "jlcm.json").read_text())
    for name in manifest["files"]:
        (tmp_path / name).write_bytes((exported("onnx") / name).read_bytes())
    for ram, abi in {(x.ram_bytes, x.abi) for x in DEVICES if x.platform == "android"}:
        manifest["plan"]["peak_bytes"] = app_allowance(ram, "android")
        (tmp_path / "jlcm.json").write_text(json.dumps(manifest))
        # Android reports less RAM than a phone is sold with.
        assert android.open(tmp_path, abi=abi, ram=ram * 3 // 4)


def test_the_state_may_be_larger_than_the_heap(android):
    assert android.do("allocate", bytes=512 << 20) == [True, 512 << 20, 0, 7]
