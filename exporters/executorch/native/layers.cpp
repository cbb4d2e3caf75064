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

JLCM_INLINE void gate_lanes(Activation kind, const float *gate, const float *up, size_t at,
                            size_t count, float *y) {
    jlcm_lanes g = jlcm_load(gate + at, count);
    if (kind != kIdentity) {
        // (1 + tanh(u)) / 2 is sigmoid(2u).
        const jlcm_lanes share =
            jlcm_sigmoid(kind == kGelu ? g * (1.5957691f + 0.07135482f * g * g) : g);
        g = kind == kSigmoid ? share : g * share;
    }
    jlcm_store(y + at, up ? g * jlcm_load(up + at, count) : g, count);
}

JLCM_INLINE void gate_all(Activation kind, const float *gate, const float *up, size_t count,
                          float *y) {
    size_t i = 0;
    for (; i + JLCM_LANES <= count; i += JLCM_LANES) {
        gate_lanes(kind, gate, up, i, JLCM_LANES, y);
    }
    gate_lanes(kind, gate, up, i, count - i, y);
}

} // namespace

void rms_norm(const float *x, const float *weight, size_t runs, size_t width, float eps, float *y) {
    for (size_t run = 0; run < runs; run++) {
        vectorised<norm_run>(x + run * width, weight, width, eps, y + run * width);
    }
}

void activate_row(Activation kind, const float *gate, const float *up, size_t count, float *y) {
    vectorised<gate_all>(kind, gate, up, count, y);
}

} // namespace jlcm
