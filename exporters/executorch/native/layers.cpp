#include "layers.h"

#include <cmath>

#include "lanes.h"

namespace jlcm {
namespace {

#ifdef __x86_64__
template <auto Body, class... Args>
__attribute__((target("avx2,fma"))) void with_avx2(const Args &...args) {
    Body(args...);
}
#endif

// Run a JLCM_INLINE function with AVX2 if the CPU has it. ARM builds have NEON throughout.
template <auto Body, class... Args> void vectorised(const Args &...args) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        return with_avx2<Body>(args...);
    }
#endif
    Body(args...);
}

JLCM_INLINE void norm_run(const float *x, const float *weight, size_t width, float eps, float *y) {
    jlcm_lanes squares{};
    size_t i = 0;
    for (; i + JLCM_LANES <= width; i += JLCM_LANES) {
        const jlcm_lanes some = jlcm_load(x + i, JLCM_LANES);
        squares += some * some;
    }
    const jlcm_lanes rest = jlcm_load(x + i, width - i);
    const float scale = 1 / std::sqrt(jlcm_sum(squares + rest * rest) / width + eps);
    for (i = 0; i < width; i++) {
        y[i] = x[i] * scale * weight[i];
    }
}

JLCM_INLINE void gate_lanes(const float *gate, const float *up, size_t count, float *y) {
    const jlcm_lanes g = jlcm_load(gate, count);
    jlcm_store(y, g / (1 + jlcm_exp(-g)) * jlcm_load(up, count), count);
}

JLCM_INLINE void gate_all(const float *gate, const float *up, size_t count, float *y) {
    size_t i = 0;
    for (; i + JLCM_LANES <= count; i += JLCM_LANES) {
        gate_lanes(gate + i, up + i, JLCM_LANES, y + i);
    }
    gate_lanes(gate + i, up + i, count - i, y + i);
}

} // namespace

void rms_norm(const float *x, const float *weight, size_t runs, size_t width, float eps, float *y) {
    for (size_t run = 0; run < runs; run++) {
        vectorised<norm_run>(x + run * width, weight, width, eps, y + run * width);
    }
}

void silu_gate(const float *gate, const float *up, size_t count, float *y) {
    vectorised<gate_all>(gate, up, count, y);
}

} // namespace jlcm
