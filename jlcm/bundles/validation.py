"""Proving that a bundle computes what the torch model does, in the memory that was planned."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jlcm.backends.registry import installed_backend
from jlcm.backends.session import ROUNDED_TOLERANCE
from jlcm.bundles import worker
from jlcm.bundles.probes import PROBES, Probes
from jlcm.errors import InputError
from jlcm.planning.units import format_size
from jlcm.progress import track
from jlcm.storage.bundle import Bundle
from jlcm.storage.manifest import damaged_files

_BEYOND_ROUNDING = 5  # Times the limit. An error below this may be a sensitive model's own.


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool
    detail: str
    value: float | None = None
    limit: float | None = None


@dataclass(frozen=True)
class Validation:
    """True if every check passed."""

    checks: list[Check]
    runs: list[dict[str, Any]]  # For each way of running: its engine, peak memory and speed.

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks)

    @property
    def peak_bytes(self) -> int | None:
        """Measured on the usual path, plus what the apps' tokenizer takes if the bundle has one.

        None where the real runtime cannot run here.
        """
        return self.runs[0]["peak_bytes"] if self.runs else None

    def __bool__(self) -> bool:
        return self.ok

    def as_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "peak_bytes": self.peak_bytes, **asdict(self)}


def relative_error(
    found: np.ndarray, expected: np.ndarray, logits: bool = False, least_size: float = 0.0
) -> float:
    """‖found − expected‖ / ‖expected‖. Logits are centred first: softmax ignores their mean.

    Entries count as at least `least_size` on average, for a lone score that happens to be near 0.
    """
    if found.size != expected.size:
        return float("inf")
    wide = np.result_type(found, expected, np.float64)
    found, expected = found.astype(wide).ravel(), expected.astype(wide).ravel()
    masked = np.isinf(expected) & (found == expected)
    found, expected = found[~masked], expected[~masked]
    if not (np.isfinite(found).all() and np.isfinite(expected).all()):
        return float("inf")  # Never NaN, which `max` can overlook.
    if logits:
        found, expected = found - found.mean(), expected - expected.mean()
    size = max(float(np.linalg.norm(expected)), least_size * expected.size**0.5, 1e-30)
    return float(np.linalg.norm(found - expected) / size)


def validate_bundle(bundle: Bundle, probes: Probes | None = None) -> Validation:
    """Run `probes`, or else the bundle's own, on every path that its runtime offers."""
    backend = installed_backend(bundle.target)
    faults = damaged_files(bundle.folder, bundle.manifest)
    detail = ", ".join(f"{name} is {fault}" for name, fault in faults.items())
    checks = [Check("files", not faults, detail or "all match their checksums")]
    runs: list[dict[str, Any]] = []
    # Altered bytes are worth running, to show their effect. A short file cannot be mapped.
    if PROBES in faults or set(faults.values()) - {"altered"}:
        return Validation(checks, runs)
    probes = probes or Probes.load(bundle.path(PROBES))
    backend.prepare_runtime()
    modes = backend.portable_modes(bundle)
    for portable in track(modes, "validating"):
        usual = portable == modes[0]
        try:
            ((run, found),) = _run_worker(bundle, probes, [portable], fill=usual)
        except subprocess.CalledProcessError as error:
            checks.append(Check("portable run" if portable else "run", False, _failure(error)))
            continue
        runs.append(run)
        checks += _compare(bundle, run, found, probes)
        if usual and bundle.is_decoder and run["peak_bytes"] is not None:
            checks += _hold_to_plan(bundle, run)
    return Validation(checks, runs)


def require_working(bundle: Bundle, probes: Probes) -> list[str]:
    """Refuse a new bundle that does not run, or computes something else. Returns any warnings."""
    if any(np.isnan(y).any() for y in probes.outputs):
        raise InputError("the module gives NaN on the example inputs; pass a realistic example")
    backend, target = installed_backend(bundle.target), bundle.target
    try:
        backend.prepare_runtime()
    except InputError as error:
        return [f"the bundle is written but has not been run, because {error}"]
    try:
        runs = _run_worker(bundle, probes, backend.portable_modes(bundle), fill=False)
    except subprocess.CalledProcessError as error:
        cause = _failure(error).replace(f"{bundle.folder.resolve()}{os.sep}", "")
        raise InputError(
            f"the {target} export does not run: {cause.rpartition('; ')[0] or cause}; "
            "rewrite that step, or export to another target"
        ) from None
    failed = [x for run, found in runs for x in _compare(bundle, run, found, probes) if not x.ok]
    for check in failed:
        if (
            check.value is None
            or check.limit is None
            or check.value > _BEYOND_ROUNDING * check.limit
        ):
            raise InputError(
                f"the {target} export does not compute what the module does ({check.detail}); "
                "export to another target"
            )
    return [f"the bundle is further from torch than `validate` allows: {x.detail}" for x in failed]


def _run_worker(
    bundle: Bundle, probes: Probes, modes: Sequence[bool], fill: bool
) -> list[tuple[dict[str, Any], Probes]]:
    """The summary and outputs for each value of `portable`, all from one process."""
    with tempfile.TemporaryDirectory() as name:
        scratch, names = Path(name), [worker.MODES[portable] for portable in modes]
        probes.save(scratch / PROBES)
        # -P keeps the working directory, which may hold anything, off the import path.
        command = [sys.executable, "-P", "-m", worker.__name__, bundle.folder.resolve()]
        command += [scratch / PROBES, scratch, *names, *["--fill"] * fill]
        subprocess.run(
            list(map(str, command)), capture_output=True, text=True, errors="replace", check=True
        )
        return [
            (
                json.loads((scratch / name / worker.SUMMARY).read_text()) | {"portable": portable},
                Probes.load(scratch / name / worker.OUTPUTS),
            )
            for name, portable in zip(names, modes, strict=True)
        ]


def _failure(error: subprocess.CalledProcessError) -> str:
    """The worker's last line, after the runtime's own if that names the operator."""
    lines = error.stderr.strip().splitlines()
    if error.returncode != 1 or not lines:
        return " ".join([f"the runtime crashed with status {error.returncode}", *lines[:1]])
    return ": ".join([*(line for line in lines[:-1] if " operator " in line), lines[-1]][-2:])


def _compare(bundle: Bundle, run: dict[str, Any], found: Probes, probes: Probes) -> list[Check]:
    if len(found.outputs) != len(probes.outputs):
        detail = f"{len(found.outputs)} outputs, not {len(probes.outputs)}"
        return [Check("outputs", False, detail)]
    limit = run["tolerance"]
    if bundle.is_decoder:
        pairs = zip(found.outputs, probes.outputs, strict=True)
        first, *rest = [(relative_error(*pair, logits=True), "") for pair in pairs]
        phases = {"prefill": first, "cached decoding": max(rest)}
    else:
        phases = {"outputs": max(_module_errors(bundle, found, probes, limit >= ROUNDED_TOLERANCE))}
    return [
        Check(
            name,
            error <= limit,
            f"error {error:.1e}{where * (error > limit)}, limit {limit:.0e}, in {run['engine']}",
            min(error, sys.float_info.max),  # JSON has no infinity.
            limit,
        )
        for name, (error, where) in phases.items()
    ]


def _module_errors(
    bundle: Bundle, found: Probes, probes: Probes, rounded: bool
) -> Iterator[tuple[float, str]]:
    """The error of each output in each case, and words for where that is."""
    names = dict(enumerate(bundle.manifest.get("outputs", ())))
    for i in range(len(probes.outputs)):
        finite = [y[np.isfinite(y)] for y in (case.outputs[i] for case in probes.cases)]
        usual = float(np.mean(np.abs(np.concatenate(finite)), dtype=float)) if finite[0].size else 0
        for case, result in zip(probes.cases, found.cases, strict=True):
            y, wanted = result.outputs[i], case.outputs[i]
            shapes = ", ".join(str(list(x.shape)) for x in case.inputs)
            where = f" in {names.get(i, f'output {i}')!r} for inputs of {shapes}"
            if y.shape != wanted.shape:
                yield float("inf"), f"{where}, which is {list(y.shape)}, not {list(wanted.shape)}"
                continue
            if rounded and case.close_calls:
                y = np.where(case.close_calls[i], wanted, y)
            if np.issubdtype(wanted.dtype, np.inexact):
                yield relative_error(y, wanted, least_size=usual), where
            else:  # One index is no nearer to the right one than another.
                yield float((y != wanted).sum() / max(y.size, 1)), where


def _hold_to_plan(bundle: Bundle, run: dict[str, Any]) -> list[Check]:
    plan, peak = bundle.manifest["plan"], run["peak_bytes"]
    # The plan is for the path that was exported, not for a fallback that lacks the kernel.
    if plan["estimate"] or run["portable"] != bundle.manifest["options"]["portable"]:
        return []
    detail = f"{format_size(peak)} at a full context, planned {format_size(plan['peak_bytes'])}"
    checks = [Check("peak memory", peak <= plan["peak_bytes"], detail, peak, plan["peak_bytes"])]
    if (budget := plan["budget_bytes"]) is not None:
        detail = f"{format_size(peak)} of {format_size(budget)}"
        checks.append(Check("budget", peak <= budget, detail, peak, budget))
    return checks
