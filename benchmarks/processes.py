"""Running jlcm's commands as a user would, and measuring each process."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Finished:
    output: str
    cpu_seconds: float
    peak_bytes: int  # Of the process or its largest child. Keep the caller small: it counts too.

    def json(self) -> Any:
        return json.loads(self.output)

    def cost(self) -> dict[str, float]:
        minutes, peak = round(self.cpu_seconds / 60, 1), round(self.peak_bytes / 2**30, 1)
        return {"CPU minutes": minutes, "Peak GB": peak}


def python(*arguments: object, statuses: Sequence[int] = (0,)) -> Finished:
    command = [sys.executable, *map(str, arguments)]
    print("$", *command[1:], file=sys.stderr, flush=True)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in statuses:
        raise SystemExit(f"{output}\nexit status {process.returncode}")
    unit = 1 if sys.platform == "darwin" else 1024
    cpu = usage.ru_utime + usage.ru_stime
    return Finished(output, cpu, usage.ru_maxrss * unit)


def jlcm(*arguments: object, statuses: Sequence[int] = (0,)) -> Finished:
    return python("-m", "jlcm", *arguments, statuses=statuses)


class Results:
    """Measurements by name, kept in a file so that a stopped benchmark goes on where it was."""

    def __init__(self, path: Path) -> None:
        self._path = path
        path.parent.mkdir(parents=True, exist_ok=True)

    def all(self) -> dict[str, dict[str, Any]]:
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        return dict(map(json.loads, lines))

    def once(self, name: str, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if name not in self.all():
            row = measure()
            with self._path.open("a") as file:
                print(json.dumps([name, row]), file=file)
        return self.all()[name]
