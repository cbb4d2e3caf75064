/* Into and out of the basis of a KV cache, and rounding its rows. */
#include "cache.h"

#ifdef JLCM_HAS_STATE
#include <float.h>

#include "lanes.h"

static jlcm_rows open_rows(const jlcm_attention *a, char *all, size_t index, size_t scales_index) {
    const jlcm_cache *cache = &a->cache;
    jlcm_rows rows = {.stride = cache->bytes / a->kv_heads / cache->capacity};
    rows.items = all + index * cache->capacity * rows.stride;
    if (cache->scales) {
        rows.scales = (char *)(cache->scales + scales_index * cache->capacity);
        rows.scale_stride = sizeof(float);
    } else if (cache->bits < 32) {
        rows.scales = rows.items + rows.stride - sizeof(float);
        rows.scale_stride = rows.stride;
    }
    return rows;
}

jlcm_head jlcm_open_head(const jlcm_attention *a, size_t index) {
    jlcm_head h = {.keys = open_rows(a, a->cache.keys, index, index),
                   .values = open_rows(a, a->cache.values, index, a->kv_heads + index),
                   .width = jlcm_cache_width(a->head_dim)};
    if (a->cache.levels) {
        h.key_centre = a->cache.levels + index * a->head_dim;
        h.value_centre = h.key_centre + a->kv_heads * a->head_dim;
        h.balance = h.value_centre + a->kv_heads * a->head_dim;
    }
    return h;
}

/* The orthonormal Hadamard transform, on the largest blocks of up to 64 that fill the width. */
JLCM_INLINE void mix(float *x, size_t width) {
    const size_t block = jlcm_min(width & -width, 64);
    const float scale = 1 / sqrtf((float)block);
    for (size_t i = 0; i < width; i += 4) {
        const float a = x[i] + x[i + 1], b = x[i] - x[i + 1];
        const float c = x[i + 2] + x[i + 3], d = x[i + 2] - x[i + 3];
        x[i] = (a + c) * scale, x[i + 1] = (b + d) * scale;
        x[i + 2] = (a - c) * scale, x[i + 3] = (b - d) * scale;
    }
    for (size_t span = 4; span < block; span *= 2) {
        for (size_t pair = 0; pair < width / 2; pair += 4) {
            float *first = x + pair + (pair & -span), *second = first + span;
            const jlcm_lanes a = jlcm_load(first, 4), b = jlcm_load(second, 4);
            jlcm_store(first, a + b, 4);
            jlcm_store(second, a - b, 4);
        }
    }
}

JLCM_INLINE void rotate(const jlcm_attention *a, size_t token, const float *x, float scale,
                        float *restrict y) {
    const size_t half = a->head_dim / 2;
    const float *cosines = a->cosines + token * half, *sines = a->sines + token * half;
    for (size_t i = 0; i < half; i++) {
        const float first = x[i] * scale, second = x[half + i] * scale;
        y[i] = first * cosines[i] - second * sines[i];
        y[half + i] = second * cosines[i] + first * sines[i];
    }
}

jlcm_query jlcm_open_query(const jlcm_attention *a, size_t index, size_t number, float *items) {
    const size_t group = a->heads / a->kv_heads, token = number / group;
    const size_t width = jlcm_cache_width(a->head_dim), end = a->position + token + 1;
    const jlcm_query query = {(token * a->heads + index * group + number % group) * a->head_dim,
                              end - jlcm_min(end, a->window), end};
    rotate(a, token, a->q + query.offset, a->scale, items);
    memset(items + a->head_dim, 0, (width - a->head_dim) * sizeof *items);
    if (a->cache.levels) {
        const float *balance = jlcm_open_head(a, index).balance;
        for (size_t i = 0; i < a->head_dim; i++) {
            items[i] /= balance[i];
        }
        mix(items, width);
    }
    return query;
}

void jlcm_close_query(const jlcm_attention *a, size_t index, jlcm_query query, float *mean) {
    if (a->cache.levels) {
        const jlcm_head h = jlcm_open_head(a, index);
        mix(mean, h.width);
        for (size_t i = 0; i < a->head_dim; i++) {
            mean[i] += h.value_centre[i];
        }
    }
    memcpy(a->output + query.offset, mean, a->head_dim * sizeof *mean);
}

/* The integers nearest to x, which is finite, up to `most` either way. */
JLCM_INLINE jlcm_lanes nearest(jlcm_lanes x, float most) {
    x = jlcm_where(x > most, jlcm_every_lane(most), x);
    x = jlcm_where(x < -most, jlcm_every_lane(-most), x);
    const jlcm_lanes half = jlcm_where(x < 0, jlcm_every_lane(-0.5f), jlcm_every_lane(0.5f));
    return __builtin_convertvector(__builtin_convertvector(x + half, jlcm_int_lanes), jlcm_lanes);
}

/* The odd integers from -15 to 15 that are nearest to x. */
JLCM_INLINE jlcm_lanes nearest_odd(jlcm_lanes x) {
    const jlcm_lanes sign = jlcm_where(x < 0, jlcm_every_lane(-1), jlcm_every_lane(1));
    return sign * (2 * nearest(x * sign * 0.5f - 0.499f, 7) + 1);
}

/* Round x, whose largest item is 1 in size, to 4 bits in place, and return its scale. Clipping a
 * little pays, so several steps are tried. */
JLCM_INLINE float round_to_odd(float *x, size_t width) {
    float best = -1, chosen = 15, scale = 0;
    for (float reach = 15; reach <= 20; reach++) {
        jlcm_lanes along = {0}, size = {0};
        for (size_t i = 0; i < width; i += JLCM_LANES) {
            const jlcm_lanes some = jlcm_load(x + i, JLCM_LANES), n = nearest_odd(some * reach);
            along += n * some, size += n * n;
        }
        const float product = jlcm_sum(along), fitted = product / jlcm_sum(size);
        if (fitted * product > best) {
            best = fitted * product, chosen = reach, scale = fitted;
        }
    }
    for (size_t i = 0; i < width; i += JLCM_LANES) {
        jlcm_store(x + i, nearest_odd(jlcm_load(x + i, JLCM_LANES) * chosen), JLCM_LANES);
    }
    return scale;
}

/* Round x in place, and return its scale, which is not finite if some item is not. */
JLCM_INLINE float round_row(float *x, size_t width, size_t bits) {
    float largest = FLT_MIN * INT16_MAX;
    for (size_t i = 0; i < width; i++) {
        largest = isnan(x[i]) || fabsf(x[i]) > largest ? fabsf(x[i]) : largest;
    }
    if (!isfinite(largest)) {
        memset(x, 0, width * sizeof *x);
        return largest;
    }
    const float most = bits == 16 ? INT16_MAX : INT8_MAX;
    for (size_t i = 0; i < width; i += JLCM_LANES) {
        const jlcm_lanes unit = jlcm_load(x + i, JLCM_LANES) / largest;
        jlcm_store(x + i, bits == 4 ? unit : nearest(unit * most, most), JLCM_LANES);
    }
    return bits == 4 ? largest * round_to_odd(x, width) : largest / most;
}

JLCM_INLINE void keep(float *x, size_t width, size_t bits, const jlcm_rows *rows, size_t slot) {
    char *row = rows->items + slot * rows->stride;
    if (bits == 32) {
        memcpy(row, x, width * sizeof *x);
        return;
    }
    const float scale = round_row(x, width, bits);
    memcpy(rows->scales + slot * rows->scale_stride, &scale, sizeof scale);
    for (size_t i = 0; bits == 16 && i < width; i++) {
        memcpy(row + 2 * i, &(int16_t){(int16_t)x[i]}, 2);
    }
    for (size_t i = 0; bits == 8 && i < width; i++) {
        ((int8_t *)row)[i] = (int8_t)x[i];
    }
    for (size_t i = 0; bits == 4 && i < width; i += 4) {
        int word = 0;
        for (size_t j = 0; j < 4; j++) {
            word |= ((int)x[i + j] >> 1 & 15) << 4 * j;
        }
        memcpy(row + i / 2, &(uint16_t){(uint16_t)word}, 2);
    }
}

JLCM_INLINE void append_head(const jlcm_attention *a, size_t index) {
    const jlcm_head h = jlcm_open_head(a, index);
    float key[JLCM_MAX_HEAD], value[JLCM_MAX_HEAD];
    for (size_t token = 0; token < a->tokens; token++) {
        const size_t offset = (token * a->kv_heads + index) * a->head_dim;
        rotate(a, token, a->k + offset, 1, key);
        memcpy(value, a->v + offset, a->head_dim * sizeof *value);
        for (size_t i = a->head_dim; i < h.width; i++) {
            key[i] = value[i] = 0;
        }
        if (h.balance) {
            for (size_t i = 0; i < a->head_dim; i++) {
                key[i] = (key[i] - h.key_centre[i]) * h.balance[i];
                value[i] -= h.value_centre[i];
            }
            mix(key, h.width);
            mix(value, h.width);
        }
        const size_t slot = (a->position + token) % a->cache.capacity;
        keep(key, h.width, a->cache.bits, &h.keys, slot);
        keep(value, h.width, a->cache.bits, &h.values, slot);
    }
}

JLCM_VECTOR_TASK(append_task, append_head)

void jlcm_append(const jlcm_attention *a, const jlcm_pool *pool) {
    jlcm_attention call = *a;
    jlcm_share(pool, a->kv_heads, append_task, &call, a->kv_count, a->cache.bits < 32 ? 4 : 1);
}

#endif
