// The arithmetic around the linear layers. The callers in ops.cpp have checked every size.
#pragma once

#include <cstddef>

namespace jlcm {

// y = x / rms(x) * weight, over each of `runs` runs of `width` values.
void rms_norm(const float *x, const float *weight, size_t runs, size_t width, float eps, float *y);

enum Activation { kSilu, kGelu, kSigmoid, kIdentity, kActivations };

// y = activation(gate) * up, or without `up` if it is null. GELU is its tanh form.
void activate_row(Activation kind, const float *gate, const float *up, size_t count, float *y);

} // namespace jlcm
