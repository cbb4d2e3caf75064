"""Folders of photos, and the pixels that a model expects of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby, islice
from pathlib import Path

import torch
from PIL import Image, ImageOps
from torch import Tensor

from jlcm.assets import CONFIG, parse_json
from jlcm.errors import InputError
from jlcm.networks.folders import find_files
from jlcm.networks.processors import Inputs, load_preprocessor

_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".bmp", ".tif", ".tiff")
_BATCH = 8

Preprocess = Callable[[Image.Image], Tensor]


def find_images(folder: Path) -> list[Path]:
    return find_files(folder, _SUFFIXES, "image", "JPEG, PNG or WebP")


def open_image(path: Path) -> Image.Image:
    """In RGB and upright, however the camera was held."""
    try:
        with Image.open(path) as image:
            return ImageOps.exif_transpose(image).convert("RGB")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image ({error}); remove it") from error


def image_inputs(assets: Mapping[str, bytes]) -> Callable[[Image.Image], Inputs]:
    """transformers' own resizing and normalising, from one image to a batch of one."""
    own = load_preprocessor(assets, "AutoImageProcessor", backend="pil")
    grey = parse_json(assets, CONFIG).get("num_channels") == 1

    def process(image: Image.Image) -> Inputs:
        given = own(image.convert("L") if grey else image, return_tensors="pt")
        return {name: x for name, x in given.items() if isinstance(x, Tensor)}

    return process


def preprocessor(assets: Mapping[str, bytes]) -> Preprocess:
    """From an image to its pixels alone, [channels, height, width]."""
    process = image_inputs(assets)
    return lambda image: process(image)["pixel_values"][0].float()


def in_batches(singles: Iterable[Inputs]) -> Iterator[Inputs]:
    """Neighbours of one shape together, read only as they are asked for."""
    for _, alike in groupby(singles, lambda given: [x.shape for x in given.values()]):
        while batch := list(islice(alike, _BATCH)):
            yield {name: torch.cat([given[name] for given in batch]) for name in batch[0]}


def image_batches(paths: Iterable[Path], preprocess: Preprocess) -> Iterator[Tensor]:
    """Pixels [batch, channels, height, width]."""
    singles = ({"pixels": preprocess(open_image(path))[None]} for path in paths)
    return (batch["pixels"] for batch in in_batches(singles))
