// jlcm's ExecuTorch operators. Linking this file registers them; kernel.py writes their calls.
#include <cmath>

#include "call.h"
#include "jlcm.h"
#include "layers.h"

namespace jlcm {
namespace {

// Multiplications or lookups below which waking another thread costs more than it saves.
constexpr uint64_t kWorthSharing = 1 << 16;

// A palette's weights, less its row scales. The codebook gives the width of a position. The indices
// of a trellis are a bit narrower, which shows in the size of any row of eight columns or more.
const char *read_codes(const Tensor &indices, const Tensor &codebook, int64_t columns,
                       int64_t group_rows, jlcm_palette &palette) {
    JLCM_REQUIRE(is(indices, ScalarType::Byte) && indices.dim() == 2);
    JLCM_REQUIRE(is(codebook, ScalarType::Char) && codebook.dim() == 2);
    JLCM_REQUIRE(columns > 0 && columns <= JLCM_MAX_COLUMNS);
    JLCM_REQUIRE(group_rows > 0 && group_rows <= INT32_MAX);
    int bits = 1;
    while (bits < 8 && codebook.size(1) > 1 << bits) {
        bits++;
    }
    JLCM_REQUIRE(codebook.size(1) == 1 << bits);
    palette.trellis = columns >= 8 && indices.size(1) != (columns * bits + 7) / 8;
    palette.bits = bits - palette.trellis;
    palette.rows = indices.size(0);
    palette.group_rows = group_rows;
    palette.indices = indices.const_data_ptr<uint8_t>();
    palette.indices_count = count(indices);
    palette.codebook = codebook.const_data_ptr<int8_t>();
    palette.codebook_count = count(codebook);
    return nullptr;
}

const char *fault_of(jlcm_status status) {
    return status == JLCM_OK ? nullptr : jlcm_status_message(status);
}

void run_tasks(void *, size_t tasks, jlcm_task task, void *arg) {
    share(tasks, threads(), [&](size_t index) { task(arg, index); });
}

const char *read_palette(Stack stack, const Tensor &x, jlcm_palette &palette) {
    JLCM_REQUIRE(matches(stack, "tttit"));
    const Tensor &indices = stack[0]->toTensor(), &codebook = stack[1]->toTensor();
    const Tensor &row_scale = stack[2]->toTensor();
    Tensor &out = stack[4]->toTensor();
    if (const char *fault = read_codes(indices, codebook, width(x), stack[3]->toInt(), palette)) {
        return fault;
    }
    JLCM_REQUIRE(is(row_scale, ScalarType::Half) && resize(out, x, x.dim() - 1, palette.rows));
    palette.output_stride = palette.rows;
    palette.row_scale = row_scale.const_data_ptr();
    palette.row_scale_count = count(row_scale);
    palette.output = out.mutable_data_ptr<float>();
    palette.output_count = count(out);
    return nullptr;
}

// (x, column_scale?, mix), then for each palette (indices, codebook, row_scale, group_rows, out)
const char *project(Context &context, Stack stack) {
    constexpr size_t shared = 3, each = 5;
    JLCM_REQUIRE(stack.size() > shared && matches({stack.data(), shared}, "tob"));
    const size_t palette_count = (stack.size() - shared) / each;
    JLCM_REQUIRE((stack.size() - shared) % each == 0 && palette_count <= JLCM_MAX_PALETTES);
    const Tensor &x = stack[0]->toTensor();
    JLCM_REQUIRE(width(x) > 0);
    jlcm_input input{};
    input.values = x.const_data_ptr<float>();
    input.values_count = count(x);
    input.columns = width(x);
    input.tokens = count(x) / width(x);
    input.mix = stack[2]->toBool();
    if (stack[1]->isTensor()) {
        JLCM_REQUIRE(is(stack[1]->toTensor(), ScalarType::Half));
        input.column_scale = stack[1]->toTensor().const_data_ptr();
        input.column_scale_count = count(stack[1]->toTensor());
    }
    jlcm_palette palettes[JLCM_MAX_PALETTES];
    for (size_t p = 0; p < palette_count; p++) {
        if (const char *fault = read_palette({&stack[shared + p * each], each}, x, palettes[p])) {
            return fault;
        }
    }
    const size_t size = jlcm_scratch_size(input.tokens, input.columns);
    const jlcm_pool pool{run_tasks, nullptr, threads()};
    return fault_of(
        jlcm_linear(&input, palettes, palette_count, temporary<char>(context, size), size, &pool));
}

// (ids?, indices, codebook, columns, group_rows, out): codewords of those rows, or of all
const char *rows(Context &, Stack stack) {
    JLCM_REQUIRE(matches(stack, "ottiit"));
    const Tensor &indices = stack[1]->toTensor(), &codebook = stack[2]->toTensor();
    const int64_t columns = stack[3]->toInt(), group_rows = stack[4]->toInt();
    Tensor &out = stack[5]->toTensor();
    jlcm_palette palette{};
    if (const char *fault = read_codes(indices, codebook, columns, group_rows, palette)) {
        return fault;
    }
    const int64_t *ids = nullptr;
    if (stack[0]->isTensor()) {
        const Tensor &given = stack[0]->toTensor();
        JLCM_REQUIRE(is(given, ScalarType::Long) && resize(out, given, given.dim(), columns));
        ids = given.const_data_ptr<int64_t>();
        for (size_t i = 0; i < count(given); i++) {
            JLCM_REQUIRE(ids[i] >= 0 && ids[i] < indices.size(0));
        }
    } else {
        JLCM_REQUIRE(resize(out, indices, 1, columns));
    }
    std::atomic<jlcm_status> status{JLCM_OK};
    share(count(out) / columns, count(out) < kWorthSharing ? 1 : threads(), [&](size_t i) {
        float *codewords = out.mutable_data_ptr<float>() + i * columns;
        if (const jlcm_status found =
                jlcm_look_up(&palette, columns, ids ? ids[i] : i, codewords)) {
            status = found;
        }
    });
    return fault_of(status);
}

// (x, weight, eps, out)
const char *norm(Context &context, Stack stack) {
    JLCM_REQUIRE(matches(stack, "ttdt"));
    const Tensor &x = stack[0]->toTensor(), &weight = stack[1]->toTensor();
    Tensor &out = stack[3]->toTensor();
    const size_t run = count(weight);
    JLCM_REQUIRE(run > 0 && width(x) > 0 && width(x) % run == 0);
    JLCM_REQUIRE(resize(out, x, x.dim() - 1, width(x)));
    const float *factors = weight.const_data_ptr<float>();
    if (!is(weight, ScalarType::Float)) {
        float *widened = temporary<float>(context, run);
        JLCM_REQUIRE(is(weight, ScalarType::Half) && widened != nullptr);
        std::copy_n(weight.const_data_ptr<executorch::aten::Half>(), run, widened);
        factors = widened;
    }
    rms_norm(x.const_data_ptr<float>(), factors, count(x) / run, run, stack[2]->toDouble(),
             out.mutable_data_ptr<float>());
    return nullptr;
}

// (gate, up, out)
const char *gate(Context &, Stack stack) {
    JLCM_REQUIRE(matches(stack, "ttt"));
    const Tensor &gates = stack[0]->toTensor(), &up = stack[1]->toTensor();
    Tensor &out = stack[2]->toTensor();
    const size_t columns = width(up);
    JLCM_REQUIRE(columns > 0 && width(gates) == columns && count(gates) == count(up));
    JLCM_REQUIRE(resize(out, up, up.dim() - 1, columns));
    share(count(up) / columns, count(up) < kWorthSharing ? 1 : threads(), [&](size_t row) {
        const size_t at = row * columns;
        silu_gate(gates.const_data_ptr<float>() + at, up.const_data_ptr<float>() + at, columns,
                  out.mutable_data_ptr<float>() + at);
    });
    return nullptr;
}

// (keys, values, scales?), shaped as in `jlcm_cache`
const char *read_cache(Stack stack, jlcm_attention &a) {
    const Tensor &keys = stack[0]->toTensor(), &values = stack[1]->toTensor();
    JLCM_REQUIRE(is(keys, ScalarType::Float) || is(keys, ScalarType::Short) ||
                 is(keys, ScalarType::Char));
    JLCM_REQUIRE(keys.dim() == 3 && is(values, keys.scalar_type()) && count(values) == count(keys));
    a.kv_heads = keys.size(0);
    a.cache.keys = keys.mutable_data_ptr();
    a.cache.values = values.mutable_data_ptr();
    a.cache.count = count(keys);
    a.cache.capacity = keys.size(1);
    a.cache.item_bytes = keys.element_size();
    if (stack[2]->isTensor()) {
        JLCM_REQUIRE(is(stack[2]->toTensor(), ScalarType::Float));
        a.cache.scales = stack[2]->toTensor().mutable_data_ptr<float>();
        a.cache.scales_count = count(stack[2]->toTensor());
    }
    return nullptr;
}

// The rotary embedding of the tokens in `a`.
const char *make_turns(Context &context, const Tensor &frequencies, float gain, jlcm_attention &a) {
    const size_t half = a.head_dim / 2;
    a.turns_count = a.tokens * half;
    float *cosines = temporary<float>(context, a.turns_count);
    float *sines = temporary<float>(context, a.turns_count);
    JLCM_REQUIRE(cosines != nullptr && sines != nullptr);
    for (size_t token = 0; token < a.tokens; token++) {
        for (size_t i = 0; i < half; i++) {
            const float angle = float(a.position + token) * frequencies.const_data_ptr<float>()[i];
            cosines[token * half + i] = std::cos(angle) * gain;
            sines[token * half + i] = std::sin(angle) * gain;
        }
    }
    a.cosines = cosines;
    a.sines = sines;
    return nullptr;
}

// (q, k, v, position, frequencies, gain, window, keys, values, scales?, out)
const char *attention(Context &context, Stack stack) {
    JLCM_REQUIRE(matches(stack, "tttttdittot"));
    const Tensor &q = stack[0]->toTensor(), &k = stack[1]->toTensor(), &v = stack[2]->toTensor();
    const Tensor &position = stack[3]->toTensor(), &frequencies = stack[4]->toTensor();
    Tensor &out = stack[10]->toTensor();
    JLCM_REQUIRE(width(q) > 0 && width(k) > 0 && width(v) > 0 && count(k) == count(v));
    JLCM_REQUIRE(width(frequencies) > 0 && count(frequencies) > 0 && stack[6]->toInt() > 0);
    JLCM_REQUIRE(is(position, ScalarType::Long) && count(position) == 1);
    const int64_t start = *position.const_data_ptr<int64_t>();
    JLCM_REQUIRE(start >= 0 && start <= INT32_MAX && resize(out, q, q.dim() - 1, width(q)));
    jlcm_attention a{};
    a.tokens = count(q) / width(q);
    a.position = start;
    a.head_dim = 2 * width(frequencies);
    a.heads = width(q) / a.head_dim;
    a.window = std::min<int64_t>(stack[6]->toInt(), INT32_MAX);
    a.scale = 1 / std::sqrt(float(a.head_dim));
    a.q = q.const_data_ptr<float>();
    a.output = out.mutable_data_ptr<float>();
    a.q_count = count(q);
    a.k = k.const_data_ptr<float>();
    a.v = v.const_data_ptr<float>();
    a.kv_count = count(k);
    const char *fault = read_cache({&stack[7], 3}, a);
    if (fault || (fault = make_turns(context, frequencies, stack[5]->toDouble(), a))) {
        return fault;
    }
    const jlcm_pool pool{run_tasks, nullptr, threads()};
    const jlcm_status status = jlcm_attend(&a, &pool);
    return status == JLCM_OK ? nullptr : jlcm_status_message(status);
}

template <const char *(*Operator)(Context &, Stack)> void kernel(Context &context, Stack stack) {
    if ([[maybe_unused]] const char *fault = Operator(context, stack)) {
        ET_LOG(Error, "jlcm: %s", fault);
        context.fail(executorch::runtime::Error::InvalidArgument);
    }
}

using executorch::runtime::Kernel;
const Kernel kKernels[] = {
    Kernel("jlcm::project.out", kernel<project>),     Kernel("jlcm::rows.out", kernel<rows>),
    Kernel("jlcm::rms_norm.out", kernel<norm>),       Kernel("jlcm::gate.out", kernel<gate>),
    Kernel("jlcm::attention.out", kernel<attention>),
};

[[maybe_unused]] const auto kRegistered = executorch::runtime::register_kernels(kKernels);

} // namespace
} // namespace jlcm
