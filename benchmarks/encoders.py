"""Real text encoders, from their Hub ids to ONNX bundles, against transformers."""

import re
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime
import torch
import transformers
from torch import Tensor

import jlcm
from benchmarks.tables import Row, parser_of_rows, publish_matching
from jlcm.text import read_text

EMBEDDER, RANKER = "sentence-transformers/all-MiniLM-L6-v2", "cross-encoder/ms-marco-MiniLM-L6-v2"
ALPHAS = (3.9, 5.33)
SENTENCES, CANDIDATES = 256, 8

Sample = Sequence[str]  # A sentence, or a pair of them.


def sentences(path: Path) -> list[str]:
    """Those of 8 to 60 words."""
    found = [s.strip() for s in re.split(r"(?<=\.) |\n", read_text(path))]
    return [s for s in found if 8 <= len(s.split()) <= 60 and not s.startswith("=")]


def singles(path: Path) -> list[Sample]:
    found = sentences(path)
    return [[sentence] for sentence in found[:: len(found) // SENTENCES][:SENTENCES]]


def pairs(path: Path) -> list[Sample]:
    """Each query is every third word of a sentence. Its candidates are that one and the next."""
    found, queries = sentences(path), SENTENCES // CANDIDATES
    return [
        [" ".join(found[start].split()[::3]), candidate]
        for start in range(0, len(found), len(found) // queries)[:queries]
        for candidate in found[start : start + CANDIDATES]
    ]


@torch.no_grad()
def outputs(
    name: str, alpha: float, samples: Callable[[Path], list[Sample]], wikitext: Path, kind: Any
) -> tuple[list[Tensor], Tensor]:
    """transformers' first output for each sample, and the bundle's last for all of them."""
    with tempfile.TemporaryDirectory() as scratch:
        text = Path(scratch, "samples.txt")
        text.write_text("\n".join(map("\t".join, samples(wikitext / "valid.txt"))), "utf-8")
        model = jlcm.compress(name, alpha=alpha, calibration=text)
        options = onnxruntime.SessionOptions()
        options.register_custom_ops_library(str(jlcm.onnx_ops_library()))
        bundle = jlcm.export(model, "onnx", Path(scratch, "bundle"))
        session = onnxruntime.InferenceSession(bundle / "model.onnx", options)
        tokenize = transformers.AutoTokenizer.from_pretrained(name)
        original, wanted, found = kind.from_pretrained(name), [], []
        for sample in samples(wikitext / "test.txt"):
            inputs = tokenize(*sample, truncation=True, max_length=128, return_tensors="pt")
            wanted.append(original(**inputs)[0])
            feed = {x.name: inputs[x.name].numpy() for x in session.get_inputs()}
            found.append(torch.from_numpy(session.run(None, feed)[-1]))
    return wanted, torch.cat(found)


def embedding(alpha: float, wikitext: Path) -> Row:
    states, found = outputs(EMBEDDER, alpha, singles, wikitext, transformers.AutoModel)
    wanted = torch.cat([x.mean(1) for x in states])
    return {"Cosine": round(float(torch.cosine_similarity(found, wanted).mean()), 4)}


def ranking(alpha: float, wikitext: Path) -> Row:
    kind = transformers.AutoModelForSequenceClassification
    scores, ours = outputs(RANKER, alpha, pairs, wikitext, kind)
    wanted, found = (x.view(-1, CANDIDATES) for x in (torch.cat(scores), ours))
    first, second = torch.triu_indices(CANDIDATES, CANDIDATES, 1)
    alike = (wanted[:, first] > wanted[:, second]) == (found[:, first] > found[:, second])
    shares = {"Same best": wanted.argmax(1) == found.argmax(1), "Pairs in the same order": alike}
    return {name: f"{x.float().mean():.1%}" for name, x in shares.items()}


def main() -> None:
    parser = parser_of_rows(__doc__)
    parser.add_argument("wikitext", type=Path, help="a folder with valid.txt and test.txt")
    args = parser.parse_args()
    rows = {
        f"{name.split('/')[1]}, α = {alpha}": partial(measure, alpha, args.wikitext)
        for name, measure in ((EMBEDDER, embedding), (RANKER, ranking))
        for alpha in ALPHAS
    }
    publish_matching("text encoders", rows, args.only)


if __name__ == "__main__":
    main()
