"""The memory of the apps' tokenizer, beside that of `tokenizers`, which `jlcm run` loads.

    python -m benchmarks.tokenizer_memory FOLDER...

Each folder holds a tokenizer.json. Each figure is the growth of a fresh process, on Linux.
"""

import argparse
import ctypes
import multiprocessing
import re
import subprocess
import tempfile
import time
import unicodedata
from pathlib import Path
from typing import Any

import tokenizers

SOURCES = Path(__file__).parents[1] / "jlcm/tokenizing/native"
# The tokenizer takes Unicode's tables from its app. Loading needs at most a normal form.
SHIM = """
#include <cstdlib>
#include <cstring>
#include "jlcm_text.h"
static const char *(*normal)(const char *, size_t, const char *, size_t);
extern "C" bool load(const char *folder, decltype(normal) lent) {
    normal = lent;
    jlcm_text_start({nullptr, [](auto... arguments) {
        char *text = strdup(normal(arguments...));
        return jlcm_result{text, strlen(text), false};
    }});
    jlcm_text *opened;
    return !jlcm_text_open(folder, strlen(folder), &opened).failed;
}
"""


def _status(name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _load_ours(folder: Path, library: Path) -> Any:
    held = ctypes.create_string_buffer(1 << 16)

    @ctypes.CFUNCTYPE(ctypes.c_void_p, *[ctypes.c_void_p, ctypes.c_size_t] * 2)
    def normal(form: int, form_size: int, text: int, size: int) -> int:
        name: Any = ctypes.string_at(form, form_size).decode()
        held.value = unicodedata.normalize(name, ctypes.string_at(text, size).decode()).encode()
        return ctypes.addressof(held)

    load = ctypes.CDLL(str(library)).load
    load.restype = ctypes.c_bool
    if not load(bytes(folder), normal):
        raise RuntimeError("the apps refuse this tokenizer")


def measure(folder: Path, library: Path | None) -> str:
    before, start = _status("VmRSS"), time.process_time()
    path = str(folder / "tokenizer.json")
    _kept = _load_ours(folder, library) if library else tokenizers.Tokenizer.from_file(path)
    seconds = time.process_time() - start
    if not library:
        ctypes.CDLL(None).malloc_trim(0)  # As `jlcm run` does.
    return f"{_status('VmRSS') - before:.1f} | {_status('VmHWM') - before:.1f} | {seconds:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    folders = parser.parse_args().folders
    with tempfile.TemporaryDirectory() as name:
        work, library = Path(name), Path(name) / "text.so"
        source = "".join(f'#include "{path}"\n' for path in sorted(SOURCES.glob("*.cpp"))) + SHIM
        command = ["c++", "-std=c++17", "-O2", "-shared", "-fPIC", f"-I{SOURCES}", "-xc++", "-"]
        subprocess.run([*command, "-o", library], input=source, text=True, check=True)
        (work / "jlcm.json").write_text('{"chat": {"special_tokens": {}}}')
        print("| Tokenizer | Library | Kept, MB | Peak, MB | CPU seconds |\n|---|---|---|---|---|")
        for folder in folders:
            (work / "tokenizer.json").write_bytes((folder / "tokenizer.json").read_bytes())
            for label, chosen in {"the apps'": library, "tokenizers": None}.items():
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    print(f"| {folder.name} | {label} | {pool.apply(measure, (work, chosen))} |")


if __name__ == "__main__":
    main()
