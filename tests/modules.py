"""Small modules for tests, with random weights and norms whose statistics matter."""

from itertools import pairwise

import torch
import transformers
from torch import nn
from torch.nn import functional

SENTENCE = "the ferry leaves at seven unless a wind is from north and then it waits for one hour"
WORDS = SENTENCE.split()


def seasoned(module):
    with torch.no_grad():
        for norm in module.modules():
            if isinstance(norm, nn.BatchNorm1d | nn.BatchNorm2d):
                norm.running_mean.normal_(std=0.2)
                norm.running_var.uniform_(0.2, 0.6)
                norm.weight.uniform_(0.5, 1.5)[::5] *= -1
                norm.bias.normal_(std=0.2)
    return module.eval()


class PaddedConv(nn.Conv2d):
    def forward(self, x):
        x = functional.pad(x, (1, 1, 1, 1))
        return functional.conv2d(x, self.weight, self.bias, groups=self.groups)


class Mobile(nn.Module):
    """An inverted residual block between a stem and a classifier."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 32, 3, 2), nn.BatchNorm2d(32), nn.ReLU(inplace=True))
        self.block = nn.Sequential(
            nn.Conv2d(32, 96, 1, bias=False),
            nn.BatchNorm2d(96),
            nn.ReLU6(),
            PaddedConv(96, 96, 3, groups=96, bias=False),
            nn.BatchNorm2d(96),
            nn.ReLU6(),
            nn.Conv2d(96, 32, 1, bias=False),
            nn.BatchNorm2d(32),
        )
        self.head = nn.Sequential(
            nn.Conv2d(32, 128, 3), nn.SiLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()
        )
        self.fc = nn.Linear(128, 40)

    def forward(self, x):
        x = self.stem(x)
        return self.fc(self.head(x + self.block(x)))


def mobile():
    torch.manual_seed(0)
    return seasoned(Mobile())


def pictures(count, seed=1, size=16):
    """Smooth, as photos are: with independent pixels there is nothing for calibration to learn."""
    coarse = torch.randn(count, 3, 3, 3, generator=torch.Generator().manual_seed(seed))
    return functional.interpolate(coarse, size=size, mode="bilinear")


def perceptron(*widths):
    torch.manual_seed(0)
    layers = [x for pair in pairwise(widths) for x in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1]).eval()


def correlated(count, width, seed=1):
    mixing = torch.randn(width // 4, width, generator=torch.Generator().manual_seed(0))
    return torch.randn(count, width // 4, generator=torch.Generator().manual_seed(seed)) @ mixing


@torch.no_grad()
def error(model, original, *inputs):
    """Relative and squared, of the first output."""
    found, wanted = (y if torch.is_tensor(y) else y[0] for y in (model(*inputs), original(*inputs)))
    return float((found - wanted).square().sum() / wanted.square().sum())


def weight_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.safetensors"))


def hugging_face(name):
    """A scaled-down instance of one of the architectures that the command line takes."""
    torch.manual_seed(0)
    small = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    small["intermediate_size"] = 128
    labels = {"id2label": dict(enumerate(["red", "green", "blue"]))}
    if name == "unet":
        import diffusers

        return diffusers.UNet2DConditionModel(
            sample_size=8,
            block_out_channels=(32,),
            layers_per_block=1,
            norm_num_groups=4,
            cross_attention_dim=32,
            attention_head_dim=2,
            mid_block_type=None,
            down_block_types=("CrossAttnDownBlock2D",),
            up_block_types=("UpBlock2D",),
        ).eval()
    if name == "bert":
        config = transformers.BertConfig(vocab_size=320, max_position_embeddings=32, **small)
        return transformers.BertModel(config).eval()
    if name == "vit":
        config = transformers.ViTConfig(image_size=32, patch_size=8, **small, **labels)
        return transformers.ViTForImageClassification(config).eval()
    if name == "resnet":
        sizes = {"embedding_size": 16, "hidden_sizes": [16, 48], "depths": [1, 1]}
        config = transformers.ResNetConfig(layer_type="basic", image_size=32, **sizes, **labels)
        return seasoned(transformers.ResNetForImageClassification(config))
    config = transformers.MobileNetV2Config(depth_multiplier=0.35, image_size=32, **labels)
    model = transformers.MobileNetV2ForImageClassification(config)
    # Two of its sixteen blocks have every kind of layer that the others do.
    model.mobilenet_v2.layer = model.mobilenet_v2.layer[:2]
    width = model.mobilenet_v2.layer[-1].reduce_1x1.convolution.out_channels
    model.mobilenet_v2.conv_1x1.convolution = nn.Conv2d(width, 1280, 1, bias=False)
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="linear")
    return seasoned(model)


def write_vocabulary(folder):
    """BERT's oldest form of tokenizer. Its words count from 5."""
    marks = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    (folder / "vocab.txt").write_text("\n".join([*marks, *WORDS]))
