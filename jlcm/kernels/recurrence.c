/* The mechanisms whose state has a fixed size: a short convolution, and the gated delta rule. */
#include "state.h"

#ifdef JLCM_HAS_STATE
#include "lanes.h"

enum {
    CHANNELS = 512, /* of a convolution's task */
    ROWS = 4        /* of a delta rule's state that go through the registers together */
};

/* Row `row` of the state followed by the inputs. */
JLCM_INLINE const float *joined(const jlcm_convolution *c, size_t row) {
    const size_t past = c->taps - 1;
    return row < past ? c->state + row * c->channels : c->x + (row - past) * c->channels;
}

JLCM_INLINE void convolve_lanes(const jlcm_convolution *c, size_t token, size_t at, size_t count) {
    jlcm_lanes y = jlcm_load(c->weights + c->taps * c->channels + at, count);
    for (size_t tap = 0; tap < c->taps; tap++) {
        y += jlcm_load(c->weights + tap * c->channels + at, count) *
             jlcm_load(joined(c, token + tap) + at, count);
    }
    jlcm_store(c->output + token * c->channels + at, c->silu ? y * jlcm_sigmoid(y) : y, count);
}

JLCM_INLINE void convolve(const jlcm_convolution *c, size_t task) {
    const size_t first = task * CHANNELS, end = jlcm_min(first + CHANNELS, c->channels);
    for (size_t token = 0; token < c->tokens; token++) {
        size_t at = first;
        for (; at + JLCM_LANES <= end; at += JLCM_LANES) {
            convolve_lanes(c, token, at, JLCM_LANES);
        }
        if (at < end) {
            convolve_lanes(c, token, at, end - at);
        }
    }
    for (size_t row = 0; row + 1 < c->taps; row++) {
        memmove(c->state + row * c->channels + first, joined(c, c->tokens + row) + first,
                (end - first) * sizeof(float));
    }
}

JLCM_VECTOR_TASK(convolution_task, convolve)

jlcm_status jlcm_convolve(const jlcm_convolution *convolution, const jlcm_pool *pool) {
    const jlcm_status status = jlcm_check_convolution(convolution);
    if (status == JLCM_OK) {
        jlcm_convolution c = *convolution;
        if (c.fresh) {
            memset(c.state, 0, c.state_count * sizeof *c.state);
        }
        jlcm_share(pool, jlcm_ceil_div(c.channels, CHANNELS), convolution_task, &c, c.x_count, 1);
    }
    return status;
}

/* One token of one value head. q and k are followed by zeros, up to a whole register. */
typedef struct token {
    float q[JLCM_MAX_HEAD + JLCM_LANES], k[JLCM_MAX_HEAD + JLCM_LANES];
    float overlap, decay, rate; /* the first is q . k */
    const float *v;
    float *y;
} token;

JLCM_INLINE float dot(const float *a, const float *b, size_t width) {
    jlcm_lanes sum = {0};
    for (size_t i = 0; i < width; i += JLCM_LANES) {
        sum += jlcm_load(a + i, JLCM_LANES) * jlcm_load(b + i, JLCM_LANES);
    }
    return jlcm_sum(sum);
}

JLCM_INLINE void to_length(const float *x, size_t width, float length, float *restrict y) {
    memcpy(y, x, width * sizeof *y);
    jlcm_store(y + width, jlcm_every_lane(0), JLCM_LANES);
    const float scale = length / sqrtf(dot(y, y, width) + 1e-6f);
    for (size_t i = 0; i < width; i++) {
        y[i] *= scale;
    }
}

/* The rows of S do not depend on each other. `count` of them, from `row` on, take one token. */
JLCM_INLINE void step_rows(size_t count, const token *t, float *state, size_t row, size_t width) {
    const size_t whole = width / JLCM_LANES * JLCM_LANES;
    jlcm_lanes recalled[ROWS] = {0}, answered[ROWS] = {0};
    float corrections[ROWS];
    for (size_t i = 0; i < width; i += JLCM_LANES) {
        JLCM_UNROLL
        for (size_t r = 0; r < count; r++) {
            const float *x = state + (row + r) * width + i;
            const jlcm_lanes s = i < whole ? jlcm_load(x, JLCM_LANES) : jlcm_load(x, width - i);
            recalled[r] += s * jlcm_load(t->k + i, JLCM_LANES);
            answered[r] += s * jlcm_load(t->q + i, JLCM_LANES);
        }
    }
    JLCM_UNROLL
    for (size_t r = 0; r < count; r++) {
        corrections[r] = t->rate * (t->v[row + r] - t->decay * jlcm_sum(recalled[r]));
        t->y[row + r] = t->decay * jlcm_sum(answered[r]) + corrections[r] * t->overlap;
    }
    JLCM_UNROLL
    for (size_t r = 0; r < count; r++) {
        float *restrict x = state + (row + r) * width;
        const float decay = t->decay;
        for (size_t i = 0; i < width; i++) {
            x[i] = x[i] * decay + corrections[r] * t->k[i];
        }
    }
}

JLCM_INLINE void recur(const jlcm_delta_rule *r, size_t head) {
    const size_t keys = r->key_heads * r->key_dim, values = r->value_heads * r->value_dim;
    const size_t key_head = head / (r->value_heads / r->key_heads);
    float *state = r->state + head * r->value_dim * r->key_dim;
    if (r->fresh) {
        memset(state, 0, r->value_dim * r->key_dim * sizeof *state);
    }
    token t;
    for (size_t n = 0; n < r->tokens; n++) {
        const float *qkv = r->qkv + n * (2 * keys + values), *q = qkv + key_head * r->key_dim;
        to_length(q, r->key_dim, 1 / sqrtf((float)r->key_dim), t.q);
        to_length(q + keys, r->key_dim, 1, t.k);
        const float a = r->a[n * r->value_heads + head] + r->decays[r->value_heads + head];
        const float softplus = a > 20 ? a : log1pf(expf(a));
        t.decay = jlcm_exp(jlcm_every_lane(-expf(r->decays[head]) * softplus))[0];
        t.rate = jlcm_sigmoid(jlcm_every_lane(r->b[n * r->value_heads + head]))[0];
        t.overlap = dot(t.q, t.k, r->key_dim);
        t.v = qkv + 2 * keys + head * r->value_dim;
        t.y = r->output + n * values + head * r->value_dim;
        size_t row = 0;
        for (; r->key_dim % JLCM_LANES == 0 && row + ROWS <= r->value_dim; row += ROWS) {
            step_rows(ROWS, &t, state, row, r->key_dim / JLCM_LANES * JLCM_LANES);
        }
        for (; row < r->value_dim; row++) {
            step_rows(1, &t, state, row, r->key_dim);
        }
    }
}

JLCM_VECTOR_TASK(delta_task, recur)

jlcm_status jlcm_recur(const jlcm_delta_rule *rule, const jlcm_pool *pool) {
    const jlcm_status status = jlcm_check_delta_rule(rule);
    if (status == JLCM_OK) {
        jlcm_delta_rule r = *rule;
        jlcm_share(pool, r.value_heads, delta_task, &r, r.tokens, r.state_count);
    }
    return status;
}

#endif
