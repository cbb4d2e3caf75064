"""A report's memory chart: what was planned and what was measured, on one scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jlcm.planning.memory import Memory
from jlcm.planning.summary import PARTS
from jlcm.report.results import Export, byte_count, mapping


@dataclass(frozen=True)
class Bar:
    target: str
    label: str
    peak: int
    mapped: int | None = None  # The file-backed share. A measurement does not tell it apart.


@dataclass(frozen=True)
class MemoryChart:
    bars: list[Bar]
    budget: int | None
    planned: dict[str, Memory]  # By target.

    @property
    def scale(self) -> int:
        return max(self.budget or 1, *(bar.peak for bar in self.bars))

    @property
    def parts(self) -> dict[str, list[int]]:
        """The bytes of each part that some target has, by target."""
        rows = {
            label: [getattr(memory, part) for memory in self.planned.values()]
            for part, label in PARTS.items()
        }
        return {label: sizes for label, sizes in rows.items() if any(sizes)}


def memory_chart(plan: dict[str, Any], exports: list[Export]) -> MemoryChart:
    planned = {target: Memory(**parts) for target, parts in plan.get("memory", {}).items()}
    bars = [
        Bar(
            target,
            "estimated" if memory.estimate else "planned",
            memory.peak,
            memory.mapped_weights,
        )
        for target, memory in planned.items()
    ]
    for export in exports:
        bars += _bars_of(export, planned.get(export.target))
    return MemoryChart(bars, plan.get("budget_bytes"), planned)


def _bars_of(export: Export, planned: Memory | None) -> Iterator[Bar]:
    manifest = export.manifest or {}
    own = mapping(manifest.get("plan"))
    peak = byte_count(own.get("peak_bytes"))
    # A bundle with other options than the plan's has its own prediction. Padding alone is no news.
    if peak and (planned is None or abs(peak - planned.peak) > planned.peak / 100):
        verb = "estimated" if own.get("estimate") else "predicted"
        context = mapping(manifest.get("decoder")).get("context")
        label = f"{verb} for {export.name}/, at a context of {context}"
        yield Bar(export.target, label, peak, byte_count(own.get("mapped_bytes")) or 0)
    if (measured := export.validation) and measured.peak_bytes:
        engine = measured.engine and f", in {measured.engine}"
        yield Bar(export.target, f"measured for {export.name}/{engine}", measured.peak_bytes)
