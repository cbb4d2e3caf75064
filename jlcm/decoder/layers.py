"""The records that a decoder is made of. Each names a mechanism, and knows its own tensors."""

from dataclasses import dataclass
from typing import Literal

from jlcm.decoder.rope import Rope

Activation = Literal["silu", "gelu", "sigmoid", "identity"]  # GELU is its tanh form.
Role = Literal["query", "key", "value", "output", "gate", "up", "down", "control", "head"]
Shapes = dict[str, tuple[int, ...]]


def block_prefix(layer: int) -> str:
    return f"model.layers.{layer}."


@dataclass(frozen=True)
class Linear:
    name: str
    rows: int
    columns: int
    role: Role
    bias: bool = False
    activation: Activation = "identity"  # What its output goes straight into.

    def shapes(self) -> Shapes:
        bias: Shapes = {f"{self.name}.bias": (self.rows,)} if self.bias else {}
        return {f"{self.name}.weight": (self.rows, self.columns)} | bias


@dataclass(frozen=True)
class Table:
    """A matrix whose rows are looked up."""

    name: str
    rows: int
    columns: int
    scale: float = 1.0

    def shapes(self) -> Shapes:
        return {f"{self.name}.weight": (self.rows, self.columns)}


@dataclass(frozen=True)
class Norm:
    """An RMS norm over each run of `width` columns or, if `centred`, a layer norm with a bias."""

    name: str
    width: int
    eps: float
    centred: bool = False
    weighted: bool = True

    def shapes(self) -> Shapes:
        parts = ["weight"] * self.weighted + ["bias"] * self.centred
        return {f"{self.name}.{part}": (self.width,) for part in parts}


@dataclass(frozen=True)
class Convolution:
    """Causal and depthwise. Its weight is a vector: each channel's taps, the newest last."""

    name: str
    layer: int
    channels: int
    taps: int
    bias: bool = False
    activation: Activation = "identity"

    def shapes(self) -> Shapes:
        bias: Shapes = {f"{self.name}.bias": (self.channels,)} if self.bias else {}
        return {f"{self.name}.weight": (self.channels * self.taps,)} | bias


@dataclass(frozen=True)
class Body:
    """What a branch computes: linear layers on its input, a mechanism, and a last linear layer."""

    layer: int
    hidden: int

    def inputs(self) -> list[Linear]:
        raise NotImplementedError

    def output(self) -> Linear:
        raise NotImplementedError

    def vectors(self) -> Shapes:
        """The mechanism's own tensors."""
        return {}

    def _name(self, name: str) -> str:
        return block_prefix(self.layer) + name


@dataclass(frozen=True)
class Attention(Body):
    heads: int
    kv_heads: int
    head_dim: int
    rope: Rope
    scale: float  # Of the scores.
    window: int | None = None  # How many tokens a query sees, itself too.
    cap: float | None = None  # Scores become cap · tanh(score / cap).
    # (β, n): the query at position p is multiplied by 1 + β · ln(1 + p // n).
    growth: tuple[float, int] | None = None
    input_bias: bool = False
    output_bias: bool = False
    norm_eps: float = 0.0
    normed: str = ""  # Which of "q", "k" and "v" have each head normed. A value's has no weight.
    keys_are_values: bool = False  # One projection gives both.
    gated: bool = False  # The result is multiplied by the sigmoid of one more projection.
    source: int | None = None  # The earlier layer whose keys and values are read, if not its own.

    @property
    def owner(self) -> int:
        """The layer that writes the cache which this one reads."""
        return self.layer if self.source is None else self.source

    @property
    def projected(self) -> str:
        """A letter for each of `inputs`: queries, keys, values, gate."""
        own = "k" if self.keys_are_values else "kv"
        return "q" + own * (self.source is None) + "g" * self.gated

    def norm(self, part: str) -> Norm | None:
        if part not in self.normed or (part != "q" and self.source is not None):
            return None
        name = self._name(f"self_attn.{part}_norm")
        return Norm(name, self.head_dim, self.norm_eps, weighted=part != "v")

    def inputs(self) -> list[Linear]:
        kinds: dict[str, tuple[int, Role]] = {
            "q": (self.heads, "query"),
            "k": (self.kv_heads, "value" if self.keys_are_values else "key"),
            "v": (self.kv_heads, "value"),
            "g": (self.heads, "gate"),
        }
        return [
            Linear(name, heads * self.head_dim, self.hidden, role, self.input_bias)
            for part in self.projected
            for name, (heads, role) in [(self._name(f"self_attn.{part}_proj"), kinds[part])]
        ]

    def output(self) -> Linear:
        name, width = self._name("self_attn.o_proj"), self.heads * self.head_dim
        return Linear(name, self.hidden, width, "output", self.output_bias)

    def vectors(self) -> Shapes:
        norms = filter(None, map(self.norm, "qkv"))
        return {name: shape for norm in norms for name, shape in norm.shapes().items()}


@dataclass(frozen=True)
class GatedConvolution(Body):
    """c ⊙ convolve(b ⊙ x), for three projections b, c and x."""

    taps: int
    bias: bool = False

    @property
    def convolution(self) -> Convolution:
        return Convolution(self._name("conv.conv"), self.layer, self.hidden, self.taps, self.bias)

    def inputs(self) -> list[Linear]:
        names = (self._name(f"conv.{part}_proj") for part in "bcx")
        return [Linear(name, self.hidden, self.hidden, "up", self.bias) for name in names]

    def output(self) -> Linear:
        return Linear(self._name("conv.out_proj"), self.hidden, self.hidden, "output", self.bias)

    def vectors(self) -> Shapes:
        return self.convolution.shapes()


@dataclass(frozen=True)
class DeltaRule(Body):
    """The gated delta rule (Yang et al., 2024). For each value head, with q and k of unit length:

    S ← S · exp(−exp(A_log) · softplus(a + dt_bias))
    S ← S + sigmoid(b) · (v − S·k) · kᵀ
    y = S·q / √key_dim
    """

    key_heads: int
    value_heads: int  # Neighbours share a key head.
    key_dim: int
    value_dim: int
    taps: int
    norm_eps: float

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of q, k and v, which are projected and convolved side by side."""
        keys = self.key_heads * self.key_dim
        return keys, keys, self.value_heads * self.value_dim

    @property
    def convolution(self) -> Convolution:
        name = self._name("linear_attn.conv1d")
        return Convolution(name, self.layer, sum(self.widths), self.taps, activation="silu")

    @property
    def norm(self) -> Norm:
        return Norm(self._name("linear_attn.norm"), self.value_dim, self.norm_eps)

    @property
    def decay_names(self) -> tuple[str, str]:
        return self._name("linear_attn.A_log"), self._name("linear_attn.dt_bias")

    def inputs(self) -> list[Linear]:
        kinds: list[tuple[str, int, Role]] = [
            ("qkv", sum(self.widths), "key"),
            ("z", self.widths[2], "gate"),
            ("a", self.value_heads, "control"),
            ("b", self.value_heads, "control"),
        ]
        return [
            Linear(self._name(f"linear_attn.in_proj_{part}"), rows, self.hidden, role)
            for part, rows, role in kinds
        ]

    def output(self) -> Linear:
        return Linear(self._name("linear_attn.out_proj"), self.hidden, self.widths[2], "output")

    def vectors(self) -> Shapes:
        decays: Shapes = dict.fromkeys(self.decay_names, (self.value_heads,))
        return self.convolution.shapes() | self.norm.shapes() | decays


@dataclass(frozen=True)
class Mlp(Body):
    """activation(gate) ⊙ up or, with no gate, activation(up)."""

    inner: int
    activation: Activation = "silu"
    gated: bool = True
    bias: bool = False

    def inputs(self) -> list[Linear]:
        roles: list[Role] = ["gate", "up"] if self.gated else ["up"]
        activations: list[Activation] = [self.activation, "identity"]
        return [
            Linear(self._name(f"mlp.{role}_proj"), self.inner, self.hidden, role, self.bias, after)
            for role, after in zip(roles, activations, strict=False)
        ]

    def output(self) -> Linear:
        return Linear(self._name("mlp.down_proj"), self.hidden, self.inner, "down", self.bias)


@dataclass(frozen=True)
class LayerInput(Body):
    """activation(gate) ⊙ this layer's columns of the `LayerEmbedding`."""

    width: int
    activation: Activation

    def inputs(self) -> list[Linear]:
        name = self._name("per_layer_input_gate")
        return [Linear(name, self.width, self.hidden, "gate", activation=self.activation)]

    def output(self) -> Linear:
        return Linear(self._name("per_layer_projection"), self.hidden, self.width, "down")


@dataclass(frozen=True)
class LayerEmbedding:
    """An input for every layer, side by side: table[token] + norm(projection(embedding)).

    It stays one table, so that a token touches one page of it and not one for each layer.
    """

    table: Table
    projection: Linear
    norm: Norm

    def shapes(self) -> Shapes:
        return self.table.shapes() | self.projection.shapes() | self.norm.shapes()


@dataclass(frozen=True)
class Branch:
    """x + after(body(before(x)))."""

    before: Norm | None
    body: Body
    after: Norm | None = None


@dataclass(frozen=True)
class Layer:
    branches: tuple[Branch, ...]
    gain: str | None = None  # A tensor of one number, which multiplies the layer's result.

    def linears(self) -> list[list[Linear]]:
        """In the order that they run, grouped by the input that they read."""
        bodies = (branch.body for branch in self.branches)
        return [group for body in bodies for group in (body.inputs(), [body.output()])]

    def shapes(self) -> Shapes:
        norms = (norm for branch in self.branches for norm in (branch.before, branch.after))
        found = [norm.shapes() for norm in norms if norm]
        found += [branch.body.vectors() for branch in self.branches]
        found += [linear.shapes() for group in self.linears() for linear in group]
        found += [{self.gain: (1,)}] if self.gain else []
        return {name: shape for shapes in found for name, shape in shapes.items()}
