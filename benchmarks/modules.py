"""Measure jlcm on networks that are no language models. Prints Markdown tables.

--images scores EfficientNet-Lite0, --wikitext scores all-MiniLM-L6-v2, and --exports takes six
networks through every target.
"""

import copy
import logging
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from coremltools.optimize.torch import palettization
from torch import Tensor, nn

import jlcm
from benchmarks import networks
from benchmarks.networks import print_header, print_row
from benchmarks.samples import fetch_sample
from jlcm.palette.layers import BATCH_NORMS
from jlcm.planning.units import format_size
from jlcm.storage.folder import record_of
from jlcm.storage.manifest import BUNDLE, COMPRESSED, read_manifest

ALPHAS = (3.9, 5.33, 7.5)
TARGETS = ("onnx", "executorch", "coreml")
EXPORT_ALPHA = 3.9
_SENTENCES = 256


@torch.no_grad()
def palettized(model: nn.Module, bits: int) -> tuple[nn.Module, float]:
    """coremltools' k-means with a scale for each channel, and its α.

    Its size is counted generously: no headers, and each batch norm folded down to a bias.
    """
    model = copy.deepcopy(model)
    matrices = [x for x in model.parameters() if x.ndim > 1]
    holders = nn.Sequential(*(nn.Linear(x[0].numel(), len(x), bias=False) for x in matrices))
    for holder, matrix in zip(holders, matrices, strict=True):
        holder.get_parameter("weight").copy_(matrix.flatten(1))
    settings = {"n_bits": bits, "granularity": "per_tensor", "enable_per_channel_scale": True}
    config = palettization.PostTrainingPalettizerConfig.from_dict({"global_config": settings})
    done = palettization.PostTrainingPalettizer(holders, config).compress()
    for holder, matrix in zip(done, matrices, strict=True):
        matrix.copy_(holder.weight.view_as(matrix))
    parameters, weights = (sum(x.numel() for x in xs) for xs in (model.parameters(), matrices))
    folded = sum(norm.num_features for norm in model.modules() if isinstance(norm, BATCH_NORMS))
    halves = parameters - weights - folded + sum(len(x) + (1 << bits) for x in matrices)
    return model, 2 * parameters / (weights * bits / 8 + 2 * halves)


def compare(
    source: Any,
    original: nn.Module,
    calibration: Any,
    effort: str,
    alphas: Sequence[float],
    score: Callable[[nn.Module], str],
) -> None:
    print_header("α", "jlcm", "CPU seconds", "coremltools", "its bits", "its α")
    print_row(1, score(original), "", "", "", "")
    for alpha in alphas:
        start = time.process_time()
        model = jlcm.compress(source, alpha=alpha, calibration=calibration, effort=effort)
        seconds, bits = time.process_time() - start, int(16 / alpha)
        peer, peer_alpha = palettized(original, bits)
        print_row(alpha, score(model), f"{seconds:.0f}", score(peer), bits, f"{peer_alpha:.2f}")


def classify(images: Path, cache: Path, effort: str, alphas: Sequence[float]) -> None:
    net, (calibration, scored) = networks.efficientnet(cache), networks.read_photos(images)
    compare(
        net, net, calibration.batches(), effort, alphas, lambda model: f"{scored.top_1(model):.1%}"
    )


def embed(wikitext: Path, cache: Path, effort: str) -> None:
    folder = fetch_sample(networks.MINILM, cache)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    net = transformers.AutoModel.from_pretrained(folder).eval()
    scored = sorted(networks.sentences(wikitext / "test.txt", _SENTENCES), key=len)

    @torch.no_grad()
    def embeddings(model: nn.Module) -> Tensor:
        model, found = networks.expanded(model), []
        for start in range(0, len(scored), 32):
            batch = tokenizer(scored[start : start + 32], padding=True, return_tensors="pt")
            found.append((model(**batch)[0] * batch["attention_mask"][..., None]).sum(1))
        return torch.cat(found)

    wanted, texts = embeddings(net), networks.sentences(wikitext / "valid.txt", _SENTENCES)
    compare(
        folder,
        net,
        texts,
        effort,
        [ALPHAS[1]],
        lambda model: f"{torch.cosine_similarity(embeddings(model), wanted).mean():.4f}",
    )


def _lively(model: nn.Module) -> nn.Module:
    """Give random batch norms real statistics, or the activations would fade to nothing."""
    for norm in model.modules():
        if isinstance(norm, BATCH_NORMS):
            norm.momentum = 1.0
            nn.init.uniform_(norm.bias, 0.5, 1.5)
    with torch.no_grad():
        model.train()(torch.randn(2, 3, 224, 224))
    return model.eval()


def architectures(cache: Path) -> dict[str, Callable[[], tuple[Any, Any]]]:
    """For each, a function that gives the model and an example of its inputs."""
    import diffusers  # Seconds that the other tables need not wait.

    hf, image, labels = transformers, torch.randn(1, 3, 224, 224), {"num_labels": 1000}
    resnet = hf.ResNetConfig(
        layer_type="basic", hidden_sizes=[64, 128, 256, 512], depths=[2, 2, 2, 2], **labels
    )
    vit = hf.ViTConfig(hidden_size=192, num_attention_heads=3, intermediate_size=768, **labels)
    unet = {
        "sample_size": 32,
        "block_out_channels": (32, 64, 128),
        "layers_per_block": 1,
        "cross_attention_dim": 128,
        "down_block_types": ("DownBlock2D", "DownBlock2D", "CrossAttnDownBlock2D"),
        "up_block_types": ("CrossAttnUpBlock2D", "UpBlock2D", "UpBlock2D"),
    }
    prompt = (torch.randn(1, 4, 32, 32), torch.tensor([500.0]), torch.randn(1, 77, 128))
    mobilenet = hf.MobileNetV2Config(**labels)
    return {
        "EfficientNet-Lite0": lambda: (networks.efficientnet(cache), image),
        "all-MiniLM-L6-v2": lambda: (fetch_sample(networks.MINILM, cache), None),
        "ResNet-18": lambda: (_lively(hf.ResNetForImageClassification(resnet)), image),
        "MobileNetV2": lambda: (_lively(hf.MobileNetV2ForImageClassification(mobilenet)), image),
        "ViT-Ti": lambda: (hf.ViTForImageClassification(vit), image),
        "UNet": lambda: (diffusers.UNet2DConditionModel(**unet), prompt),
    }


def export(name: str, source: Any, example: Any, folder: Path) -> None:
    model = jlcm.compress(
        source, alpha=EXPORT_ALPHA, to=TARGETS, example_inputs=example, output=folder
    )
    plan, stored = record_of(model).plan or {}, read_manifest(folder, COMPRESSED)["weight_bytes"]
    for target in TARGETS:
        bundle = jlcm.export(model, target, folder / target, example_inputs=example)
        result, size = jlcm.validate(bundle), read_manifest(bundle, BUNDLE)["weight_bytes"]
        errors = [check.value for check in result.checks if check.value is not None]
        failures = [check.detail for check in result.checks if not check.ok]
        print_row(
            name,
            target,
            f"{format_size(size)} ({size / stored:.2f}×)",
            f"{max(errors, default=float('nan')):.0e}",
            "; ".join(failures) or "yes",
            format_size(sum(plan["memory"][target].values())),
            format_size(result.peak_bytes) if result.peak_bytes else "not measured",
        )


def main() -> None:
    parser = networks.parser_for(__doc__)
    add = parser.add_argument
    add("--images", type=Path, help="ImageNet photos, with a subfolder for each class")
    add("--alphas", type=float, nargs="+", default=ALPHAS, help="for --images")
    add("--wikitext", type=Path, help="a folder with WikiText-2's valid.txt and test.txt")
    add("--exports", nargs="*", metavar="NAME", help="export these networks, or else all six")
    options = parser.parse_args()
    logging.disable(logging.INFO)  # coremltools reports on every layer.
    if options.images:
        classify(options.images, options.cache, options.effort, options.alphas)
    if options.wikitext:
        embed(options.wikitext, options.cache, options.effort)
    if options.exports is not None:
        print_header("Network", "Target", "Weights", "Error", "Valid", "Planned", "Peak")
        for name, make in architectures(options.cache).items():
            if name in options.exports or not options.exports:
                torch.manual_seed(0)
                with tempfile.TemporaryDirectory() as scratch:
                    export(name, *make(), Path(scratch, "model"))


if __name__ == "__main__":
    main()
