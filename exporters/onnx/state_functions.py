"""The model-local functions for attention, convolution and the delta rule, in stock operators.

The kernel claims each of them by its name (native/register.c). What a state tensor holds is known
only to whichever of the two wrote it.
"""

from .names import CACHE_TYPES

_CONSTANTS = """
    zero = Constant <value_ints = [0]> ()
    one = Constant <value_ints = [1]> ()
    two = Constant <value_ints = [2]> ()
    any = Constant <value_ints = [-1]> ()
    nought = Constant <value_float = 0.0> ()
    first = Constant <value_int = 0> ()
    stride = Constant <value_int = 1> ()"""

# The runtime's own attention, for a float cache that holds the whole context.
_PLAIN = """
Attention <num_heads, kv_num_heads, scale, softcap, local_window_size>
(q, k, v, past_keys, past_values, newest, longest, cos, sin) => (y, keys, values) {
    y, keys, values = com.microsoft.GroupQueryAttention <
        num_heads: int = @num_heads, kv_num_heads: int = @kv_num_heads, scale: float = @scale,
        softcap: float = @softcap, local_window_size: int = @local_window_size, do_rotary = 1
    > (q, k, v, past_keys, past_values, newest, longest, cos, sin)
}"""

# For x [batch, tokens, ...]: each token's position, and [batch, 1] each sequence's first new one
# and how many are real. Only a first run may be padded.
_SPAN = f"""
Span (x, newest, longest) => (positions, start, count) {{{_CONSTANTS}
    tokens = Shape <start = 1, end = 2> (x)
    wide = Cast <to = 7> (newest)
    last = Unsqueeze (wide, one)
    end = Add (last, one)
    most = Cast <to = 7> (longest)
    begins = Equal (most, tokens)
    later = Sub (end, tokens)
    start = Where (begins, zero, later)
    count = Sub (end, start)
    stop = Squeeze (tokens)
    steps = Range (first, stop, stride)
    positions = Add (start, steps)
}}"""

# The position in each of `capacity` slots, [batch, capacity]. An empty one has a negative number.
_HELD = f"""
Held (positions, capacity) => (held) {{{_CONSTANTS}
    latest = ReduceMax (positions, one)
    stop = Squeeze (capacity)
    slots = Range (first, stop, stride)
    ahead = Sub (latest, slots)
    age = Mod (ahead, capacity)
    held = Sub (latest, age)
}}"""

# The ring `past` [batch, heads, length, row] with `rows` written, and grown if they need that.
_REMEMBER = f"""
Remember (past, rows, positions, start, window) => (present) {{{_CONSTANTS}
    length = Shape <start = 2, end = 3> (past)
    tokens = Shape <start = 1> (positions)
    span = Add (window, tokens)
    latest = ReduceMax <keepdims = 0> (positions)
    end = Add (latest, two)
    beyond = Min (span, end)
    needed = Sub (beyond, one)
    capacity = Max (length, needed)
    held = jlcm.Held (positions, capacity)
    divisor = Max (length, one)
    slot = Mod (held, divisor)
    is_empty = Less (held, zero)
    old = Where (is_empty, length, slot)
    token = Sub (held, start)
    new = Add (token, length)
    is_old = Less (token, zero)
    place = Where (is_old, old, new)
    axes = Constant <value_ints = [1, 3]> ()
    column = Unsqueeze (place, axes)
    outer = Shape <end = 2> (past)
    shape = Concat <axis = 0> (outer, one, one)
    places = Expand (column, shape)
    joined = Concat <axis = 2> (past, rows)
    present = GatherND <batch_dims = 2> (joined, places)
}}"""

# From x / step to `items`, whole numbers that fit a byte, and back from those to `whole`.
_ROUNDINGS = {
    16: (
        32767,
        """n = Round (x) quotient = Div (n, base) high = Floor (quotient) carried = Mul (high, base)
        rest = Sub (n, carried) low = Sub (rest, middle) items = Concat <axis = -1> (high, low)""",
        """high, low = Split <axis = -1, num_outputs = 2> (items) carried = Mul (high, base)
        rest = Add (low, middle) whole = Add (carried, rest)""",
    ),
    8: (127, "items = Round (x)", "whole = Identity (items)"),
    4: (
        8.5,
        """below = Floor (x) least = Neg (middle) most = Constant <value_float = 7.0> ()
        n = Clip (below, least, most) high, low = Split <axis = -1, num_outputs = 2> (n)
        carried = Mul (high, base) items = Sum (carried, low, middle)""",
        """quotient = Div (items, base) high = Floor (quotient) carried = Mul (high, base)
        rest = Sub (items, carried) low = Sub (rest, middle) n = Concat <axis = -1> (high, low)
        half = Constant <value_float = 0.5> () whole = Add (n, half)""",
    ),
}


def _codec(bits: int) -> list[str]:
    """Floats to a row of bytes, and back. Its last four hold its step, as m / 127 · 2**e."""
    most, pack, unpack = _ROUNDINGS[bits]
    base = 256 if bits == 16 else 16
    constants = f"""{_CONSTANTS}
    base = Constant <value_float = {float(base)}> ()
    middle = Constant <value_float = {float(base // 2)}> ()
    radix = Constant <value_float = 2.0> ()
    top = Constant <value_float = 127.0> ()"""
    return [
        f"""
Narrow{bits} (values) => (rows) {{{constants}
    sizes = Abs (values)
    peak = ReduceMax (sizes, any)
    reach = Constant <value_float = {float(most)}> ()
    exact = Div (peak, reach)
    tiny = Constant <value_float = 1e-30> ()
    wanted = Max (exact, tiny)
    natural = Log (wanted)
    per_bit = Constant <value_float = 0.6931472> ()
    binary = Div (natural, per_bit)
    margin = Constant <value_float = 0.01> ()
    above = Add (binary, margin)
    e = Ceil (above)
    power = Pow (radix, e)
    unit = Div (power, top)
    share = Div (wanted, unit)
    m = Ceil (share)
    step = Mul (m, unit)
    x = Div (values, step)
    {pack}
    row = Concat <axis = -1> (items, m, e, e, e)
    rows = Cast <to = 3> (row)
}}""",
        f"""
Widen{bits} (rows) => (values) {{{constants}
    row = Cast <to = 1> (rows)
    ending = Constant <value_ints = [-4]> ()
    items = Slice (row, zero, ending, any)
    m = Gather <axis = -1> (row, ending)
    e = Gather <axis = -1> (row, any)
    power = Pow (radix, e)
    unit = Div (power, top)
    step = Mul (m, unit)
    {unpack}
    values = Mul (whole, step)
}}""",
    ]


def _heads(name: str, turned: bool) -> str:
    """`name` as `name`_heads: [batch, heads, tokens, width]."""
    result = f"{name}_{'still' if turned else 'heads'}"
    turn = f"{name}_heads = RotaryEmbedding ({result}, cos, sin, positions)" * turned
    return f"""
    {name}_split = Reshape ({name}, by_head)
    {result} = Transpose <perm = [0, 2, 1, 3]> ({name}_split)
    {turn}"""


def _attention(bits: int, writes: bool) -> str:
    """Over a ring, which holds only what is still in the window and may be narrow or shared."""
    levelled, narrow = bits < 16, bits < 32
    to_rows, to_floats = (f"jlcm.{x}{bits}" if narrow else "Identity" for x in ("Narrow", "Widen"))
    levels = """
    level_axes = Constant <value_ints = [2]> ()
    by_token = Unsqueeze (levels, level_axes)
    key_centre, value_centre, balance = Split <num_outputs = 3> (by_token)
    q_balanced = Div (q_grouped, balance)
    queries = jlcm.Mix (q_balanced, width)"""
    levelling = """
    k_centred = Sub (k_heads, key_centre)
    k_balanced = Mul (k_centred, balance)
    k_new = jlcm.Mix (k_balanced, width)
    v_centred = Sub (v_heads, value_centre)
    v_new = jlcm.Mix (v_centred, width)"""
    writing = f"""{_heads("k", turned=True)}{_heads("v", turned=False)}
    {levelling if levelled else "k_new = Identity (k_heads) v_new = Identity (v_heads)"}
    k_rows = {to_rows} (k_new)
    v_rows = {to_rows} (v_new)
    keys = jlcm.Remember (past_keys, k_rows, positions, start, window)
    values = jlcm.Remember (past_values, v_rows, positions, start, window)"""
    unmixing = "unmixed = jlcm.Mix (mean, width) result = Add (unmixed, value_centre)"
    return f"""
{"" if writes else "Shared"}Attention{bits}
<num_heads, kv_num_heads, scale, softcap, local_window_size>
(q, k, v, past_keys, past_values, newest, longest, cos, sin, levels)
=> (y{", keys, values" * writes}) {{{_CONSTANTS}
    positions, start, count = jlcm.Span (q, newest, longest)
    seen = Constant <value_int: int = @local_window_size> ()
    window = Unsqueeze (seen, zero)
    half = Shape <start = 1> (cos)
    width = Mul (half, two)
    by_head = Concat <axis = 0> (zero, zero, any, width)
    {_heads("q", turned=True)}
    outer = Shape <end = 2> (past_keys)
    by_group = Concat <axis = 0> (outer, any, width)
    q_grouped = Reshape (q_heads, by_group)
    {levels if levelled else "queries = Identity (q_grouped)"}
    {writing if writes else "keys = Identity (past_keys) values = Identity (past_values)"}
    all_keys = {to_floats} (keys)
    columns = Transpose <perm = [0, 1, 3, 2]> (all_keys)
    factor = Constant <value_float: float = @scale> ()
    scaled = Mul (queries, factor)
    scores = MatMul (scaled, columns)
    cap = Constant <value_float: float = @softcap> ()
    caps = Greater (cap, nought)
    small = Div (scores, cap)
    bounded = Tanh (small)
    capped = Mul (bounded, cap)
    final = Where (caps, capped, scores)
    capacity = Shape <start = 2, end = 3> (keys)
    held = jlcm.Held (positions, capacity)
    key_places = Unsqueeze (held, one)
    query_places = Unsqueeze (positions, two)
    distance = Sub (query_places, key_places)
    behind = GreaterOrEqual (distance, zero)
    near = Less (distance, window)
    written = GreaterOrEqual (key_places, zero)
    within = And (behind, near)
    visible = And (within, written)
    heads_axes = Constant <value_ints = [1]> ()
    mask = Unsqueeze (visible, heads_axes)
    tokens = Shape <start = 1> (positions)
    by_query = Concat <axis = 0> (zero, any, tokens, capacity)
    parted = Reshape (final, by_query)
    hidden = Constant <value_float = -3e38> ()
    masked = Where (mask, parted, hidden)
    weights = Softmax (masked)
    grouped_shape = Shape (scores)
    grouped = Reshape (weights, grouped_shape)
    all_values = {to_floats} (values)
    mean = MatMul (grouped, all_values)
    {unmixing if levelled else "result = Identity (mean)"}
    heads_shape = Shape (q_heads)
    y_heads = Reshape (result, heads_shape)
    y_split = Transpose <perm = [0, 2, 1, 3]> (y_heads)
    y_shape = Shape (q)
    y = Reshape (y_split, y_shape)
}}"""


# `weights` is [taps + 1, channels], the bias last. The state is gathered here, past any padding.
_CONVOLUTION = f"""
Convolution <silu> (x, past, newest, longest, weights) => (y, present) {{{_CONSTANTS}
    positions, start, count = jlcm.Span (x, newest, longest)
    started = Greater (start, zero)
    kept = Unsqueeze (started, two)
    state = Where (kept, past, nought)
    rows = Slice (weights, zero, any)
    columns = Transpose (rows)
    taps = Unsqueeze (columns, one)
    last_row = Gather (weights, any)
    bias = Squeeze (last_row, zero)
    x_channels = Transpose <perm = [0, 2, 1]> (x)
    state_channels = Transpose <perm = [0, 2, 1]> (state)
    y_channels, unused = com.microsoft.CausalConvWithState (x_channels, taps, bias, state_channels)
    plain = Transpose <perm = [0, 2, 1]> (y_channels)
    share = Sigmoid (plain)
    active = Mul (plain, share)
    flag = Constant <value_int: int = @silu> ()
    activates = Cast <to = 9> (flag)
    y = Where (activates, active, plain)
    joined = Concat <axis = 1> (state, x)
    length = Shape <start = 1, end = 2> (past)
    stop = Squeeze (length)
    steps = Range (first, stop, stride)
    newest_rows = Add (count, steps)
    places = Unsqueeze (newest_rows, two)
    present = GatherND <batch_dims = 1> (joined, places)
}}"""


def _unit_heads(name: str) -> str:
    """`name` as `name`_unit: each head of unit length, and repeated for its value heads."""
    return f"""
    {name}_heads = Reshape ({name}, by_head)
    {name}_squares = ReduceSumSquare ({name}_heads, any)
    {name}_padded = Add ({name}_squares, epsilon)
    {name}_length = Sqrt ({name}_padded)
    {name}_normed = Div ({name}_heads, {name}_length)
    {name}_repeated = Expand ({name}_normed, repeats)
    {name}_unit = Reshape ({name}_repeated, flat)"""


# `decays` is [2, value heads]: A_log and dt_bias. Padding neither decays the state nor adds to it.
_DELTA_RULE = f"""
DeltaRule <key_heads, value_heads> (qkv, past, newest, longest, decays, a, b) => (y, present) {{
    {_CONSTANTS}
    positions, start, count = jlcm.Span (qkv, newest, longest)
    heads = Shape <start = 1, end = 2> (past)
    value_dim = Shape <start = 2, end = 3> (past)
    key_dim = Shape <start = 3> (past)
    key_heads = Constant <value_int: int = @key_heads> ()
    keys_width = Mul (key_dim, key_heads)
    values_width = Mul (value_dim, heads)
    widths = Concat <axis = 0> (keys_width, keys_width, values_width)
    q, k, v = Split <axis = -1> (qkv, widths)
    by_head = Concat <axis = 0> (zero, zero, any, one, key_dim)
    readers = Div (heads, key_heads)
    repeats = Concat <axis = 0> (readers, one)
    flat = Constant <value_ints = [0, 0, -1]> ()
    epsilon = Constant <value_float = 1e-6> ()
    {_unit_heads("q")}{_unit_heads("k")}
    a_log, dt_bias = Split <num_outputs = 2> (decays)
    shifted = Add (a, dt_bias)
    softened = Softplus (shifted)
    strength = Exp (a_log)
    fall = Mul (softened, strength)
    any_decay = Neg (fall)
    any_rate = Sigmoid (b)
    steps = Sub (positions, start)
    is_real = Less (steps, count)
    real = Unsqueeze (is_real, two)
    decay = Where (real, any_decay, nought)
    rate = Where (real, any_rate, nought)
    started = Greater (start, zero)
    axes = Constant <value_ints = [2, 3]> ()
    kept = Unsqueeze (started, axes)
    cleared = Where (kept, past, nought)
    turned = Concat <axis = 0> (zero, zero, key_dim, value_dim)
    state = Reshape (cleared, turned)
    y, new_state = com.microsoft.LinearAttention <
        q_num_heads: int = @value_heads, kv_num_heads: int = @value_heads
    > (q_unit, k_unit, v, state, decay, rate)
    shape = Shape (past)
    present = Reshape (new_state, shape)
}}"""


def state_sources() -> list[str]:
    """Each function comes after those that it calls."""
    codecs = [source for bits in _ROUNDINGS for source in _codec(bits)]
    rings = [_attention(bits, writes) for bits in CACHE_TYPES for writes in (True, False)]
    return [_PLAIN, _SPAN, _HELD, _REMEMBER, *codecs, *rings, _CONVOLUTION, _DELTA_RULE]
