"""Building our operators and runner against the installed ExecuTorch wheel, once."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from jlcm import kernels
from jlcm.errors import InputError

from .manifest import REQUIREMENT

NATIVE_DIR = Path(__file__).resolve().parent / "native"
_SUFFIX = ".dylib" if sys.platform == "darwin" else ".so"


def installed_file(*parts: str) -> Path:
    """A file of the `executorch` package, found without importing it."""
    spec = find_spec("executorch")
    for location in (spec and spec.submodule_search_locations) or []:
        if (path := Path(location, *parts)).exists():
            return path
    raise InputError(f"no ExecuTorch with {parts[-1]} is installed; run: pip install {REQUIREMENT}")


def wheel_dir() -> Path:
    """The `executorch` package, which must have its runtime library."""
    if sys.platform == "win32":
        raise InputError("jlcm cannot run ExecuTorch on Windows; use WSL, or export with --to onnx")
    return installed_file("lib", f"libexecutorch{_SUFFIX}").parents[1]


def cache_dir() -> Path:
    if chosen := os.environ.get("JLCM_CACHE"):
        return Path(chosen).expanduser().resolve()
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "jlcm"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jlcm"


@cache  # Loading a second copy would register the operators twice, which aborts the process.
def built_library() -> Path:
    """The shared library with our operators. Loading it, as by `ctypes.CDLL`, registers them."""
    wheel = wheel_dir()
    path = cache_dir() / f"executorch-{_fingerprint(wheel)}{_SUFFIX}"
    if not path.exists():
        from filelock import FileLock

        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_suffix(".lock")):
                if not path.exists():
                    _build(wheel, path)
        except OSError as error:
            raise InputError(
                f"cannot build in {path.parent} ({error.strerror}); "
                "set JLCM_CACHE to a folder that you can write to"
            ) from error
    return path


def _fingerprint(wheel: Path) -> str:
    # The wheel's place counts, since the library is linked to it. This file holds the flags.
    digest = hashlib.sha256(f"{version('executorch')} {platform.machine()} {wheel}".encode())
    files = [*NATIVE_DIR.iterdir(), *kernels.SOURCE_DIR.iterdir()]
    for file in [Path(__file__), *sorted(f for f in files if f.suffix in (".c", ".cpp", ".h"))]:
        digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()[:16]


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for command in [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(command[0]):
            return command
    raise InputError(
        "running an ExecuTorch bundle needs a C++ compiler, once; install one "
        "(apt install g++, or xcode-select --install) or name it in CXX"
    )


def _build(wheel: Path, path: Path) -> None:
    compiler = _compiler()
    print("building the ExecuTorch operators (first use only)", file=sys.stderr)
    include, lib = wheel / "include", wheel / "lib"
    flags = {
        ".c": ["-x", "c", "-std=c11"],
        ".cpp": [
            *("-std=c++17", "-ffp-contract=fast", "-Wno-psabi", f"-I{kernels.SOURCE_DIR}"),
            *("-DC10_USING_CUSTOM_GENERATED_MACROS", "-DET_USE_THREADPOOL", f"-I{include}"),
            f"-I{include}/executorch/runtime/core/portable_type/c10",
        ],
    }

    def run(*arguments: str | Path) -> None:
        done = subprocess.run(
            [*compiler, *arguments], capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            log = path.with_suffix(".log")
            log.write_text(done.stdout + done.stderr, "utf-8")
            raise InputError(
                f"{compiler[0]} could not build the ExecuTorch operators (see {log}); "
                "name a GCC or Clang with C++17 in CXX"
            )

    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:

        def compile_one(source: Path) -> Path:
            target = Path(scratch, f"{source.name}.o")
            run(*flags[source.suffix], "-O3", "-fPIC", "-c", source, "-o", target)
            return target

        sources = [*sorted(NATIVE_DIR.glob("*.cpp")), *kernels.sources()]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_one, sources))
        built = Path(scratch, path.name)
        runtime = [f"-L{lib}", "-lexecutorch", "-lexecutorch_threadpool"]
        run("-shared", *objects, *runtime, "-Xlinker", "-rpath", "-Xlinker", lib, "-o", built)
        built.replace(path)  # Readers take no lock, so it must appear whole.


def stock_kernels() -> Path:
    """The wheel's library of standard operators, which also registers them as it loads."""
    return wheel_dir() / "lib" / f"libexecutorch_kernels_optimized{_SUFFIX}"
