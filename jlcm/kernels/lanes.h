/* A register of floats, in the vector extension that GCC and Clang share. Private; also C++. */
#ifndef JLCM_LANES_H
#define JLCM_LANES_H

#include "isa.h"

/* These are all inlined, which lets one body be compiled for two instruction sets. */
#pragma GCC diagnostic ignored "-Wpsabi"

#if defined(JLCM_LANES) /* by a file that is compiled for wider registers */
#elif defined(__x86_64__)
#define JLCM_LANES 8
#else
#define JLCM_LANES 4
#endif

typedef float jlcm_lanes __attribute__((vector_size(JLCM_LANES * sizeof(float))));
typedef int32_t jlcm_int_lanes __attribute__((vector_size(JLCM_LANES * sizeof(int32_t))));

#ifdef __clang__
#define JLCM_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define JLCM_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (jlcm_int_lanes){__VA_ARGS__})
#endif

JLCM_INLINE jlcm_lanes jlcm_every_lane(float value) {
    const jlcm_lanes zeros = {0};
    return value - zeros;
}

/* `count` floats, and then zeros. */
JLCM_INLINE jlcm_lanes jlcm_load(const float *x, size_t count) {
    jlcm_lanes lanes = {0};
    memcpy(&lanes, x, count * sizeof *x);
    return lanes;
}

JLCM_INLINE void jlcm_store(float *y, jlcm_lanes lanes, size_t count) {
    memcpy(y, &lanes, count * sizeof *y);
}

JLCM_INLINE jlcm_lanes jlcm_where(jlcm_int_lanes mask, jlcm_lanes yes, jlcm_lanes no) {
    return (jlcm_lanes)((mask & (jlcm_int_lanes)yes) | (~mask & (jlcm_int_lanes)no));
}

JLCM_INLINE float jlcm_sum(jlcm_lanes x) {
    float sum = 0;
    for (int lane = 0; lane < JLCM_LANES; lane += 4) {
        sum += (x[lane] + x[lane + 1]) + (x[lane + 2] + x[lane + 3]);
    }
    return sum;
}

#if JLCM_LANES <= 8
/* In each four lanes: the sums of a's two pairs, then of b's. */
JLCM_INLINE jlcm_lanes jlcm_pair_sums(jlcm_lanes a, jlcm_lanes b) {
#if JLCM_LANES == 8
    return JLCM_SHUFFLE(a, b, 0, 2, 8, 10, 4, 6, 12, 14) +
           JLCM_SHUFFLE(a, b, 1, 3, 9, 11, 5, 7, 13, 15);
#else
    return JLCM_SHUFFLE(a, b, 0, 2, 4, 6) + JLCM_SHUFFLE(a, b, 1, 3, 5, 7);
#endif
}

/* Lane i is the sum of x[i]. */
JLCM_INLINE jlcm_lanes jlcm_sums_of(const jlcm_lanes x[JLCM_LANES]) {
    const jlcm_lanes low = jlcm_pair_sums(jlcm_pair_sums(x[0], x[1]), jlcm_pair_sums(x[2], x[3]));
#if JLCM_LANES == 8
    const jlcm_lanes high = jlcm_pair_sums(jlcm_pair_sums(x[4], x[5]), jlcm_pair_sums(x[6], x[7]));
    return JLCM_SHUFFLE(low, high, 0, 1, 2, 3, 8, 9, 10, 11) +
           JLCM_SHUFFLE(low, high, 4, 5, 6, 7, 12, 13, 14, 15);
#else
    return low;
#endif
}
#endif

/* e^x to float precision. It is 0 below -60, which keeps denormals out, and level above 60. */
JLCM_INLINE jlcm_lanes jlcm_exp(jlcm_lanes x) {
    const float limit = 60, rounder = 3 << 22; /* adding it leaves an integer in the low bits */
    const jlcm_lanes capped = jlcm_where(x > limit, jlcm_every_lane(limit), x);
    const jlcm_lanes shifted = capped * 1.44269504f + rounder, twos = shifted - rounder;
    const jlcm_lanes r = capped - twos * 0.693359375f + twos * 2.12194440e-4f; /* ln 2, in parts */
    const jlcm_lanes tail = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720)));
    const jlcm_lanes power = (jlcm_lanes)(((((jlcm_int_lanes)shifted & 255) + 127) & 255) << 23);
    const jlcm_lanes y = (1.0f + r * (1.0f + r * (0.5f + r * tail))) * power;
    return jlcm_where(x < -limit, jlcm_every_lane(0), y);
}

JLCM_INLINE jlcm_lanes jlcm_sigmoid(jlcm_lanes x) {
    return 1 / (1 + jlcm_exp(-x));
}

/* limit * tanh(x / limit) */
JLCM_INLINE jlcm_lanes jlcm_cap(jlcm_lanes x, float limit) {
    return limit * (2 * jlcm_sigmoid(x * (2 / limit)) - 1);
}

/* Items of a KV cache's row (cache.h) from `column` on, before its scale. */
JLCM_INLINE jlcm_lanes jlcm_load_items(size_t bits, const void *row, size_t column) {
    if (bits == 32) {
        return jlcm_load((const float *)row + column, JLCM_LANES);
    }
    jlcm_int_lanes items = {0};
    if (bits == 4) { /* Every lane takes a whole word, and shifts its own item to the top. */
        typedef uint32_t words __attribute__((vector_size(sizeof items)));
        words shifts = {0}, second = {0};
        JLCM_UNROLL
        for (uint32_t i = 0; i < JLCM_LANES; i++) {
            shifts[i] = 28 - 4 * (i % 8), second[i] = i < 8 ? 0 : UINT32_MAX;
        }
        uint32_t low = ((const uint16_t *)row)[column / 4], high = 0;
        if (JLCM_LANES > 4) { /* on x86, and so little-endian */
            memcpy(&low, (const char *)row + column / 2, sizeof low);
            memcpy(&high, (const char *)row + column / 2 + JLCM_LANES / 16 * 4, sizeof high);
        }
        items = (jlcm_int_lanes)(((low & ~second) | (high & second)) << shifts) >> 27 | 1;
        return __builtin_convertvector(items, jlcm_lanes);
    }
    JLCM_UNROLL
    for (size_t i = 0; i < JLCM_LANES; i++) {
        items[i] =
            bits == 8 ? ((const int8_t *)row)[column + i] : ((const int16_t *)row)[column + i];
    }
    return __builtin_convertvector(items, jlcm_lanes);
}

#endif
