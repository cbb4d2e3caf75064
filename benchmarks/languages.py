"""The real models as `jlcm compress` leaves them by default, by language, beside llama.cpp.

The plan's line on quality comes from these rows.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.samples import LANGUAGE_MODELS
from benchmarks.scoring import ALPHAS, NEAREST_TYPES, Subject, parser_for, text_of
from benchmarks.tables import publish_matching
from jlcm.planning.quality import DEFAULT_RUNS

WINDOWS = 4  # Gemma's predictions for one take half a gigabyte.


def rows_of(model: Subject) -> dict[str, Callable[[], dict[str, Any]]]:
    rows = {model.name: lambda: {"Bits": 16} | model.score()}
    for alpha, kind in zip(ALPHAS, NEAREST_TYPES, strict=True):
        row = f"{model.name}, α = {alpha}"
        rows[row] = partial(model.ours, row, "--alpha", alpha)
        rows[f"{model.name}, llama.cpp {kind}"] = partial(model.peer, kind)
    return rows


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("texts", type=Path, nargs="*", help="such as German.txt")
    args = parser.parse_args()
    paths = {"English": args.wikitext / "test.txt"} | {path.stem: path for path in args.texts}
    texts = {name: (text_of(path), WINDOWS) for name, path in paths.items()}
    for name in LANGUAGE_MODELS:
        publish_matching(DEFAULT_RUNS, rows_of(Subject(name, args, texts)), args.only)


if __name__ == "__main__":
    main()
