"""What the small models lose at 2 and 3 bits on prose, code and sums, by default and given longer.

The peer is another checkout of jlcm, such as the last release.
"""

import inspect
import statistics
import zipfile
from functools import partial
from pathlib import Path

from benchmarks.processes import checkout_at
from benchmarks.samples import LANGUAGE_MODELS
from benchmarks.scoring import ALPHAS, Subject, parser_for, text_of
from benchmarks.tables import publish_matching

WINDOWS = 6


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--gsm8k", type=Path, required=True, help="questions and worked answers")
    parser.add_argument("--release", type=checkout_at)
    parser.add_argument("--minutes", type=int, default=60, help="for the longer run")
    args = parser.parse_args()
    texts = {
        "Prose": (text_of(args.wikitext / "test.txt"), WINDOWS),
        "Code": ("\n".join(map(inspect.getsource, (statistics, zipfile))), WINDOWS),
        "Sums": (text_of(args.gsm8k), WINDOWS),
    }
    for name in LANGUAGE_MODELS[:2]:
        model, rows = Subject(name, args, texts), {}
        for alpha in ALPHAS[1:]:
            row, size = f"{name}, α = {alpha}", ("--alpha", alpha)
            if args.release:
                older = f"{row}, release"
                rows[older] = partial(model.ours, older, *size, checkout=args.release)
            rows[row] = partial(model.ours, row, *size)
        if name == LANGUAGE_MODELS[0]:
            longer = f"{row}, {args.minutes} minutes"
            rows[longer] = partial(model.ours, longer, *size, "--minutes", args.minutes)
        publish_matching("kinds of text", rows, args.only)


if __name__ == "__main__":
    main()
