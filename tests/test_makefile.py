"""What `make` installs, with the real pip and two indexes of empty wheels."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.tools import need

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a build to choose")


def index(folder, *versions):
    (folder / "torch").mkdir(parents=True)
    links = []
    for version in versions:
        name, info = f"torch-{version}-py3-none-any.whl", f"torch-{version}.dist-info"
        with zipfile.ZipFile(folder / "torch" / name, "w") as wheel:
            metadata = f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\n"
            wheel.writestr(f"{info}/METADATA", metadata + "Requires-Dist: sympy\n")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            wheel.writestr(f"{info}/RECORD", "")
            wheel.writestr("torch/origin", f"{folder.name} {version}")
        links.append(f'<a href="{name}">{name}</a>')
    (folder / "torch" / "index.html").write_text("<!DOCTYPE html>" + "".join(links))
    return folder.as_uri()


@pytest.fixture
def clone(tmp_path):
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "constraints.txt").write_text("torch==2.0\ntorchao==0.1\n")
    for name in ("pyproject.toml", "setup.py"):
        (tmp_path / name).touch()
    return tmp_path


def make(clone, *arguments, **variables):
    kept = {k: x for k, x in os.environ.items() if not k.startswith(("PIP_", "MAKE", "MODEL"))}
    variables |= {"PIP_CONFIG_FILE": os.devnull, "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    command = [need("make"), *arguments]
    done = subprocess.run(command, cwd=clone, env=kept | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("configured", "pytorch", "gpu", "expected"),
    [
        (["2.0", "2.0+cpu"], ["2.0+cpu"], False, ["configured 2.0+cpu"]),
        (["2.0"], ["2.0+cpu", "2.1+cpu"], False, ["pytorch 2.0+cpu"]),
        (["2.0"], [], False, []),
        (["2.0", "2.0+cpu"], ["2.0+cpu"], True, []),
    ],
    ids=["from the configured index", "from PyTorch's", "from neither", "not with a GPU"],
)
def test_the_cpu_build_of_torch_goes_in_first(clone, configured, pytorch, gpu, expected):
    venv.create(clone / ".venv", symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": clone / ".venv"}))
    (site / "pip").symlink_to(Path(find_spec("pip").origin).parent)  # Installing takes seconds.
    (smi := clone / "nvidia-smi").write_text(f"#!/bin/sh\necho {'GPU 0' if gpu else 'No driver'}")
    smi.chmod(0o755)
    variables = {
        "PATH": f"{clone}{os.pathsep}{os.environ['PATH']}",
        "PIP_INDEX_URL": index(clone / "configured", *configured),
        "TORCH_INDEX": index(clone / "pytorch", *pytorch),
    }

    first = make(clone, "torch", **variables)

    assert [path.read_text() for path in site.glob("torch/origin")] == expected
    assert ("much larger" in first.stderr) == (not pytorch)
    if expected:
        assert make(clone, "torch", **variables).stdout == ""


def test_the_demo_installs_no_extras_and_takes_a_model(clone):
    commands = make(clone, "--dry-run", "demo", "MODEL=my models/llama").stdout

    assert commands.index("+cpu") < commands.index("--editable .\n") and ".[" not in commands
    assert commands.endswith('jlcm demo "my models/llama"\n')
    assert "--editable '.[dev]'" in make(clone, "--dry-run", "test").stdout
