"""The model-local functions that read packed weights with standard operators.

`Linear1`, `Linear2` and `Linear3` apply that many palettes to one input. Stock ONNX Runtime
inlines them; with the custom-op library registered it calls the kernel instead. One body serves
every shape, and the arithmetic on sizes is folded away when the model loads. Sizes are int64 [1].
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jlcm.palette.layout import CODEWORD_ONE, MIX_WIDTH, WIDTHS
from jlcm.palette.mixing import hadamard
from jlcm.palette.trellis import LOW_TAPS, TOP_TAP

from .memory import SLAB_WEIGHTS
from .state_functions import state_sources

DOMAIN, OPSET = "jlcm", 23
KERNEL_OPS = ("Linear1", "Linear2", "Linear3")
PACKED_CONV = "PackedConv"


def _literal(array: np.ndarray) -> str:
    shape, values = (",".join(map(str, numbers)) for numbers in (array.shape, array.flat))
    return f"Constant <value = float[{shape}] {{{values}}}> ()"


def _shifts() -> np.ndarray:
    """[bits, byte, index]: the weight that brings an index's lowest bit to the units place.

    Eight indices fill `bits` bytes. Each lies within two of them, so its weighted sum is exact in
    float32. Truncating the sum drops the bits below the index, and a mask drops those above.
    """
    bits, byte, index = np.ogrid[: max(WIDTHS) + 1, :8, :8]
    offset = 8 * byte - bits * index
    return np.where((offset > -8) & (offset < bits), 2.0**offset, 0)


def _in_slabs(matrix: str, step: str) -> str:
    """Stack, as `stacked`, the `part` that `step` makes from each slab of row numbers `ids`.

    ONNX Runtime does not fold a Loop, and holds only one slab's temporaries at a time.
    """
    return f"""
    zero = Constant <value_ints = [0]> ()
    one = Constant <value_ints = [1]> ()
    start = Constant <value_int = 0> ()
    stride = Constant <value_int = 1> ()
    budget = Constant <value_ints = [{SLAB_WEIGHTS}]> ()
    rows = Shape <end = 1> ({matrix})
    last = Sub (rows, one)
    fitting = Div (budget, columns)
    most = Max (fitting, one)
    earlier = Div (last, most)
    slabs = Add (earlier, one)
    shorter = Div (last, slabs)
    height = Add (shorter, one)
    stop = Squeeze (height)
    first_ids = Range (start, stop, stride)
    parts = Loop <body = slab (int64 turn, bool going) => (bool going_on, float[?,?] part) {{
        going_on = Identity (going)
        offset = Mul (turn, height)
        unclamped = Add (first_ids, offset)
        ids = Min (unclamped, last)
        {step}
    }}> (slabs, "")
    padded = Flatten <axis = 2> (parts)
    stacked = Slice (padded, zero, rows)"""


def _product(matrix: str, step: str) -> str:
    """y = x · Wᵀ, where `step` makes W[ids] as `weights`."""
    return f"""
    flat = Flatten <axis = -1> (x)
    tokens = Transpose (flat)
    {_in_slabs(matrix, f"{step} part = MatMul (weights, tokens)")}
    by_token = Transpose (stacked)
    leading = Shape <end = -1> (x)
    shape = Concat <axis = 0> (leading, rows)
    y = Reshape (by_token, shape)"""


def _plain(result: str) -> str:
    return f"""
    packed = Gather (indices, ids)
    {result} = jlcm.Unpack (packed, shifts, mask)"""


def _trellis(result: str) -> str:
    """`jlcm.palette.trellis.decode` of the rows `ids`."""
    sums = "".join(
        f"""
    row{n} = jlcm.Above <distance = {tap}> (ids, indices)
    sum{n} = BitwiseXor (sum{n - 1}, row{n})"""
        for n, tap in enumerate(LOW_TAPS[1:], 1)
    )
    return f"""
    sum0 = Gather (indices, ids)
    {sums}
    low = jlcm.Unpack (sum{len(LOW_TAPS) - 1}, shifts, mask)
    top_row = jlcm.Above <distance = {TOP_TAP}> (ids, indices)
    top = jlcm.Unpack (top_row, shifts, one)
    half = Cast <to = 6> (reach)
    high = Mul (top, half)
    {result} = Add (low, high)"""


def _rows(name: str, decode: str) -> str:
    """P[ids], as float32 [len(ids), columns], where `decode` makes their `positions`."""
    return f"""
{name} (ids, indices, codebook, columns, bits, group_rows) => (found) {{
    zero = Constant <value_ints = [0]> ()
    one = Constant <value_ints = [1]> ()
    powers = Constant <value_ints = {[1 << bits for bits in (0, *WIDTHS)]}> ()
    reach = Gather (powers, bits)
    mask = Sub (reach, one)
    # Outside any branch: ONNX Runtime 1.25 to 1.27 fail on one that holds a table.
    table = {_literal(_shifts())}
    width = Squeeze (bits)
    square = Gather (table, width)
    shifts = Slice (square, zero, bits)
    {decode}
    groups = Div (ids, group_rows)
    codewords = Gather (codebook, groups)
    wide = GatherElements <axis = 1> (codewords, positions)
    integers = Slice (wide, zero, columns, one)
    floats = Cast <to = 1> (integers)
    unit = Constant <value_float = {1 / CODEWORD_ONE}> ()
    found = Mul (floats, unit)
}}"""


def _mixed(x: str) -> str:
    """Read a layer's attributes, and scale and mix the last axis of `x`, as `mixed`."""
    return f"""
    widths = Constant <value_ints: ints = @bits> ()
    groups = Constant <value_ints: ints = @group_rows> ()
    count = Constant <value_int: int = @columns> ()
    mixing = Constant <value_int: int = @mix> ()
    zero = Constant <value_ints = [0]> ()
    width = Unsqueeze (count, zero)
    # An empty column scale stands for ones.
    given = Cast <to = 1> (column_scale)
    ones = ConstantOfShape <value = float[1] {{1}}> (width)
    either = Concat <axis = 0> (given, ones)
    scale = Slice (either, zero, width)
    scaled = Mul ({x}, scale)
    mixed_width = Mul (width, mixing)
    mixed = jlcm.Mix (scaled, mixed_width)"""


def _linear(name: str, palettes: int) -> str:
    inputs = ", ".join(f"indices{p}, codebook{p}, row_scale{p}" for p in range(palettes))
    outputs = ", ".join(f"y{p}" for p in range(palettes))
    products = "".join(
        f"""
    place{p} = Constant <value_ints = [{p}]> ()
    bits{p} = Gather (widths, place{p})
    group{p} = Gather (groups, place{p})
    y{p} = jlcm.Product (mixed, indices{p}, codebook{p}, row_scale{p}, width, bits{p}, group{p})"""
        for p in range(palettes)
    )
    return f"""
{name} <columns, mix, bits, group_rows> (x, column_scale, {inputs}) => ({outputs}) {{
    {_mixed("x")}
    {products}
}}"""


def sources() -> list[str]:
    """Each function comes after those that it calls."""
    look_up = "jlcm.Rows (ids, indices, codebook, columns, bits, group_rows)"
    return [
        # The lowest `mask` of each index in rows of packed bytes, as int32, with some padding.
        """
Unpack (packed, shifts, mask) => (index) {
    zero = Constant <value_ints = [0]> ()
    any = Constant <value_ints = [-1]> ()
    bits = Shape <end = 1> (shifts)
    row_bytes = Shape <start = 1> (packed)
    negated = Neg (row_bytes)
    missing = Mod (negated, bits)
    pads = Concat <axis = 0> (zero, zero, zero, missing)
    bytes = Cast <to = 1> (packed)
    padded = Pad (bytes, pads)
    chunk_shape = Concat <axis = 0> (any, bits)
    chunks = Reshape (padded, chunk_shape)
    shifted = MatMul (chunks, shifts)
    truncated = Cast <to = 6> (shifted)
    narrow_mask = Cast <to = 6> (mask)
    masked = BitwiseAnd (truncated, narrow_mask)
    count = Shape <end = 1> (packed)
    row_shape = Concat <axis = 0> (count, any)
    index = Reshape (masked, row_shape)
}""",
        # The packed rows that lie `distance` above the rows `ids`. Above the first are zeros.
        """
Above <distance> (ids, indices) => (packed) {
    zero = Constant <value_ints = [0]> ()
    one = Constant <value_ints = [1]> ()
    full = Constant <value = uint8[1] {255}> ()
    empty = Constant <value = uint8[1] {0}> ()
    back = Constant <value_int: int = @distance> ()
    wanted = Sub (ids, back)
    clamped = Max (wanted, zero)
    found = Gather (indices, clamped)
    inside = Equal (wanted, clamped)
    masks = Where (inside, full, empty)
    mask = Unsqueeze (masks, one)
    packed = BitwiseAnd (found, mask)
}""",
        # A trellis shows in a codebook of twice the size.
        _rows(
            "Rows",
            f"""
    entries = Shape <start = 1> (codebook)
    plain = Equal (entries, reach)
    positions = If <
        then_branch = direct () => (int32[?,?] index) {{ {_plain("index")} }},
        else_branch = trellis () => (int32[?,?] position) {{ {_trellis("position")} }}
    > (plain)""",
        ),
        # ONNX Runtime folds these two when it loads, which it does not do past a branch.
        _rows("PlainRows", _plain("positions")),
        _rows("TrellisRows", _trellis("positions")),
        # The Hadamard transform of each whole block among the first `columns`.
        f"""
Mix (x, columns) => (y) {{
    zero = Constant <value_ints = [0]> ()
    any = Constant <value_ints = [-1]> ()
    end = Constant <value_ints = [{np.iinfo(np.int64).max}]> ()
    block = Constant <value_ints = [{MIX_WIDTH}]> ()
    block_shape = Constant <value_ints = [-1, {MIX_WIDTH}]> ()
    leftover = Mod (columns, block)
    whole = Sub (columns, leftover)
    head = Slice (x, zero, whole, any)
    tail = Slice (x, whole, end, any)
    blocks = Reshape (head, block_shape)
    hadamard = {_literal(hadamard())}
    mixed = MatMul (blocks, hadamard)
    shape = Shape (head)
    new_head = Reshape <allowzero = 1> (mixed, shape)
    y = Concat <axis = -1> (new_head, tail)
}}""",
        # A float32 scale for each row, from one for each row or for each group.
        """
RowScales (row_scale, rows, group_rows) => (scale) {
    one = Constant <value_ints = [1]> ()
    start = Constant <value_int = 0> ()
    stride = Constant <value_int = 1> ()
    scales = Shape (row_scale)
    per_row = Equal (scales, rows)
    run = Where (per_row, one, group_rows)
    row_count = Squeeze (rows)
    all_ids = Range (start, row_count, stride)
    scale_ids = Div (all_ids, run)
    stored = Cast <to = 1> (row_scale)
    scale = Gather (stored, scale_ids)
}""",
        # row_scale ⊙ (P · x).
        f"""
Product (x, indices, codebook, row_scale, columns, bits, group_rows) => (scaled) {{
    {_product("indices", f"weights = {look_up}")}
    scale = jlcm.RowScales (row_scale, rows, group_rows)
    scaled = Mul (y, scale)
}}""",
        # x · Wᵀ for a dense matrix in 16 bits, which stays in 16 bits.
        f"""
Dense (x, matrix) => (y) {{
    columns = Shape <start = 1> (matrix)
    {_product("matrix", "narrow = Gather (matrix, ids) weights = Cast <to = 1> (narrow)")}
}}""",
        # All of P. It reads one value of `after`, so it cannot be run before that exists.
        f"""
Expand (after, indices, codebook, columns, bits, group_rows) => (stacked) {{
    nothing = Constant <value_ints = [0]> ()
    single = Constant <value_ints = [1]> ()
    line = Constant <value_ints = [-1]> ()
    flat = Reshape (after, line)
    value = Slice (flat, nothing, single)
    integer = Cast <to = 7> (value)
    tie = Mul (integer, nothing)
    {_in_slabs("indices", f"tied = Add (ids, tie) part = {look_up.replace('ids', 'tied')}")}
}}""",
        *state_sources(),
        # A convolution whose `columns` are its input's channels. P's are (tap, channel).
        f"""
{PACKED_CONV} <columns, mix, bits, group_rows, kernel_shape, strides, dilations, pads>
(x, column_scale, indices, codebook, row_scale, bias, addend, low, high) => (y) {{
    pixels = Transpose <perm = [0, 2, 3, 1]> (x)
    {_mixed("pixels")}
    image = Transpose <perm = [0, 3, 1, 2]> (mixed)
    taps = Constant <value_ints: ints = @kernel_shape> ()
    window = Concat <axis = 0> (taps, width)
    length = ReduceProd (window)
    codewords = jlcm.Expand (image, indices, codebook, length, widths, groups)
    rows = Shape <end = 1> (indices)
    shape = Concat <axis = 0> (rows, window)
    by_tap = Reshape (codewords, shape)
    weights = Transpose <perm = [0, 3, 1, 2]> (by_tap)
    sums = Conv <
        strides: ints = @strides, dilations: ints = @dilations, pads: ints = @pads
    > (image, weights)
    factors = jlcm.RowScales (row_scale, rows, groups)
    per_channel = Constant <value_ints = [-1, 1, 1]> ()
    standing = Reshape (factors, per_channel)
    products = Mul (sums, standing)
    biased = Add (products, bias)
    added = Add (biased, addend)
    y = Clip (added, low, high)
}}""",
        *(_linear(name, palettes) for palettes, name in enumerate(KERNEL_OPS, 1)),
        # The same layer under a name that the kernel does not claim.
        _linear("FloatLinear", 1),
    ]


def linear_attributes(
    columns: int, mix: bool, bits: Sequence[int], group_rows: Sequence[int]
) -> dict[str, Any]:
    return {"columns": columns, "mix": int(mix), "bits": [*bits], "group_rows": [*group_rows]}
