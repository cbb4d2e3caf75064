"""ResNet-18 (He et al., 2016), with the names of timm's checkpoint. timm needs torchvision."""

from collections import OrderedDict
from itertools import pairwise

import safetensors.torch
from huggingface_hub import hf_hub_download
from torch import Tensor, nn

_WEIGHTS = ("timm/resnet18.a1_in1k", "model.safetensors")
_WIDTHS = (64, 64, 128, 256, 512)


def _convolution(before: int, after: int, size: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(before, after, size, stride, size // 2, bias=False), nn.BatchNorm2d(after)]


class _Block(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        self.conv1, self.bn1 = _convolution(before, after, 3, stride)
        self.conv2, self.bn2 = _convolution(after, after, 3)
        self.downsample = nn.Sequential(*_convolution(before, after, 1, stride) * (stride > 1))

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


def resnet18() -> nn.Module:
    first, norm = _convolution(3, _WIDTHS[0], 7, 2)
    layers = OrderedDict(conv1=first, bn1=norm, relu=nn.ReLU(), pool=nn.MaxPool2d(3, 2, 1))
    for number, (before, after) in enumerate(pairwise(_WIDTHS), 1):
        layers[f"layer{number}"] = nn.Sequential(_Block(before, after), _Block(after, after))
    layers.update(mean=nn.AdaptiveAvgPool2d(1), flat=nn.Flatten(), fc=nn.Linear(_WIDTHS[-1], 1000))
    model = nn.Sequential(layers)
    model.load_state_dict(safetensors.torch.load_file(hf_hub_download(*_WEIGHTS)))
    return model.eval()
