"""Finds the packages and builds the native libraries. Everything else is in pyproject.toml."""

import sys
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

RUNTIME = [Path("exporters/onnx/native"), Path("jlcm/kernels")]
COMPRESSION = [Path("jlcm/compression/native")]
# The library is copied into bundles, so no debug or search path may name this machine.
FLAGS = ["-std=c11", "-O3", "-g0", "-fvisibility=hidden", "-Wno-psabi"]
WINDOWS_TARGETS = {"win-amd64": "x86_64-windows-gnu", "win-arm64": "aarch64-windows-gnu"}


def files(pattern: str, folders: list[Path]) -> list[str]:
    return sorted(path.as_posix() for folder in folders for path in folder.glob(pattern))


class BuildLibrary(build_ext):
    """Builds a plain shared library, which ONNX Runtime or ctypes opens."""

    def get_ext_filename(self, fullname: str) -> str:
        return str(Path(*fullname.split("."))) + (".dll" if sys.platform == "win32" else ".so")

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []

    def get_libraries(self, ext: Extension) -> list[str]:
        return [] if sys.platform == "win32" else ["m"]

    def build_extension(self, ext: Extension) -> None:
        if self.plat_name in WINDOWS_TARGETS and find_spec("ziglang"):
            self.build_with_clang(ext, WINDOWS_TARGETS[self.plat_name])
            return
        if self.compiler.compiler_type == "msvc":
            ext.extra_compile_args = ["/std:c11", "/experimental:c11atomics"]
        else:
            ext.extra_compile_args = FLAGS
            linker = self.compiler.linker_so
            linker[:] = [flag for flag in linker if "-rpath" not in flag]
        super().build_extension(ext)

    def build_with_clang(self, ext: Extension, target: str) -> None:
        """MSVC cannot compile the vector kernels. The ziglang wheel holds a Clang that can."""
        output = Path(self.get_ext_fullpath(ext.name))
        built = Path(self.build_temp, output.name)  # An import library appears beside it.
        for path in (output, built):
            path.parent.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-m", "ziglang", "cc", "-target", target, "-shared", "-s"]
        command += [*FLAGS, *(f"-I{folder}" for folder in ext.include_dirs), *ext.sources]
        self.spawn([*command, "-o", str(built)])
        self.copy_file(str(built), str(output))


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    packages=[
        *find_packages(include=["jlcm", "jlcm.*"]),
        *(f"jlcm_{name}" for name in find_packages(include=["exporters", "exporters.*"])),
    ],
    ext_modules=[
        Extension(
            "jlcm_exporters.onnx.libjlcm_ops",
            sources=files("*.c", RUNTIME),
            depends=files("*.h", RUNTIME),
            include_dirs=[folder.as_posix() for folder in RUNTIME],
            optional=True,  # With no compiler, models run on stock operators.
        ),
        Extension(
            "jlcm.compression.native.libcompression",
            sources=files("*.c", COMPRESSION),
            depends=files("*.h", COMPRESSION),
            optional=True,  # With no compiler, compression keeps to plain palettes.
        ),
    ],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": WheelForAnyPython},
)
