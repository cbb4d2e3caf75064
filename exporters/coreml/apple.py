"""Core ML itself, on macOS."""

import platform
from pathlib import Path
from typing import Any

from .libraries import import_coremltools, reaches_core_ml

_IOS_AHEAD_OF_MACOS = 3  # iOS 18's formats came with macOS 15.
# In the order that they are tried. Palettes are likeliest to stay packed on the first.
_UNITS = {"CPU_AND_NE": "Neural Engine", "CPU_AND_GPU": "GPU", "CPU_ONLY": "CPU"}


def frameworks(ios: str) -> list["Framework"]:
    """One for each compute unit, if this is a Mac that reads packages for `ios`, such as "18.0"."""
    release = platform.mac_ver()[0]
    if not release or not reaches_core_ml():
        return []
    recent = int(release.split(".")[0]) + _IOS_AHEAD_OF_MACOS >= float(ios)
    return [Framework(units) for units in _UNITS] if recent else []


class Framework:
    """Opens functions as `MLModel`s, which have the evaluator's `predict` and `make_state`."""

    native = True

    def __init__(self, units: str) -> None:
        self._units = units
        self.engine = f"Core ML on macOS {platform.mac_ver()[0]} ({_UNITS[units]})"

    def open(self, package: Path, name: str | None) -> Any:
        """Raises `RuntimeError`, as a prediction that fails does."""
        tools = import_coremltools()
        units = tools.ComputeUnit[self._units]
        model = tools.models.MLModel(str(package), compute_units=units, function_name=name)
        if model.__proxy__ is None:
            raise RuntimeError(f"{package.name} does not load: {model._framework_error}")
        return model
