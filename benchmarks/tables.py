"""The published figures. They are kept in one data file, from which the manual's tables are drawn.

In a page, a table stands between `<!-- table: NAME -->` and `<!-- end -->`. Column names after
NAME, each behind a bar, choose its columns. Run this module to draw all of them again.
"""

import argparse
import json
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from filelock import FileLock

from jlcm.planning.quality import MEASURED
from jlcm.storage.atomic import write_file

Row = dict[str, Any]  # Its first cell names it.

ROOT = Path(__file__).parents[1]
_PLACE = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    cells = [columns, *([row.get(column, "") for column in columns] for row in rows)]
    lines = ["| " + " | ".join(map(str, line)) + " |\n" for line in cells]
    return "".join([lines[0], "|---" * len(columns) + "|\n", *lines[1:]])


def published() -> dict[str, list[Row]]:
    return dict(json.loads(MEASURED.read_text("utf-8")))


def redrawn(page: str) -> str:
    tables = published()

    def draw(place: re.Match[str]) -> str:
        name, *columns = place[2].split(" | ")
        return place[1] + markdown(tables[name], columns) + place[3]

    return _PLACE.sub(draw, page)


def redraw_pages() -> None:
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        if (new := redrawn(old := page.read_text("utf-8"))) != old:
            page.write_text(new, "utf-8")


def publish(name: str, rows: Iterable[Row], whole: bool = False) -> None:
    """Print the rows, and put each in the place of the table's row of the same name.

    With `whole`, the table's other rows go too: times can be compared only within one run.
    """
    if not (rows := list(rows)):
        return
    print(markdown(rows), flush=True)
    with FileLock(Path(tempfile.gettempdir(), "jlcm-measured.lock")):
        tables = published()
        kept = [] if whole else tables.get(name, [])
        found = {next(iter(row.values())): row for row in [*kept, *rows]}
        tables[name] = list(found.values())
        write_file(MEASURED.resolve(), _one_row_a_line(tables).encode())
        redraw_pages()


def parser_of_rows(description: str | None) -> argparse.ArgumentParser:
    """Its `--only` gives the patterns for `publish_matching`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="*", default=["*"], metavar="PATTERN", help="rows to run")
    return parser


def publish_matching(
    name: str, rows: Mapping[str, Callable[[], Row]], patterns: Sequence[str]
) -> None:
    """Measure and publish the rows whose names match a pattern, each as soon as it is known."""
    for row, measure in rows.items():
        if any(fnmatch(row, pattern) for pattern in patterns):
            publish(name, [{"Model": row} | measure()])


def _one_row_a_line(tables: dict[str, list[Row]]) -> str:
    def lines(rows: list[Row]) -> str:
        return ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in rows)

    blocks = (f'"{name}": [\n{lines(rows)}\n]' for name, rows in sorted(tables.items()))
    return "{\n" + ",\n".join(blocks) + "\n}\n"


if __name__ == "__main__":
    redraw_pages()
