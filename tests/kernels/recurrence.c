/* The tests of jlcm_convolve and jlcm_recur, against their definitions in double precision. */
#include "support.h"

#include <math.h>
#include <string.h>

static jlcm_convolution random_convolution(size_t tokens) {
    jlcm_convolution c = {.tokens = tokens, .taps = 2 + random_below(3), .fresh = true};
    c.channels = 1 + random_below(random_below(4) ? 40 : 1200);
    c.silu = random_below(2);
    c.x = random_floats(c.x_count = tokens * c.channels, 2);
    c.weights = random_floats(c.weights_count = (c.taps + 1) * c.channels, 1);
    c.state = stale((c.state_count = (c.taps - 1) * c.channels) * sizeof(float));
    c.output = stale(c.x_count * sizeof(float));
    return c;
}

static jlcm_delta_rule random_rule(size_t tokens) {
    jlcm_delta_rule r = {.tokens = tokens, .key_heads = 1 + random_below(2), .fresh = true};
    r.value_heads = r.key_heads * (1 + random_below(3));
    r.key_dim = random_below(2) ? 32 : 1 + random_below(20);
    r.value_dim = 1 + random_below(30);
    r.output_count = tokens * r.value_heads * r.value_dim;
    r.qkv = random_floats(r.qkv_count = tokens * 2 * r.key_heads * r.key_dim + r.output_count, 1);
    r.a = random_floats(r.gate_count = tokens * r.value_heads, 3);
    r.b = random_floats(r.gate_count, 3);
    r.decays = random_floats(r.decays_count = 2 * r.value_heads, 2);
    r.state = stale((r.state_count = r.value_heads * r.value_dim * r.key_dim) * sizeof(float));
    r.output = stale(r.output_count * sizeof(float));
    return r;
}

void convolution_follows_its_definition(void) {
    for (size_t round = 0; round < 20; round++) {
        REQUIRE(jlcm_force_isa(round % 5 ? NULL : "scalar") == JLCM_OK);
        const jlcm_convolution all = random_convolution(1 + random_below(40));
        for (size_t done = 0; done < all.tokens;) {
            jlcm_convolution c = all;
            c.tokens = random_below(2) ? 1 : 1 + random_below(all.tokens - done);
            c.x += done * c.channels, c.output += done * c.channels, c.fresh = done == 0;
            c.x_count = c.tokens * c.channels, done += c.tokens;
            REQUIRE(jlcm_convolve(&c, &THREE_THREADS) == JLCM_OK);
        }
        for (size_t i = 0; i < all.x_count; i++) {
            const size_t channel = i % all.channels;
            double y = all.weights[all.taps * all.channels + channel];
            for (size_t back = 0; back < all.taps && back <= i / all.channels; back++) {
                y += all.weights[(all.taps - 1 - back) * all.channels + channel] *
                     all.x[i - back * all.channels];
            }
            REQUIRE(fabs(all.output[i] - (all.silu ? y / (1 + exp(-y)) : y)) < 1e-5);
        }
        free_all();
    }
}

static double product(const float *a, const float *b, size_t width) {
    double sum = 0;
    for (size_t i = 0; i < width; i++) {
        sum += (double)a[i] * b[i];
    }
    return sum;
}

/* One row of one head's state, through every token. */
static void require_row(const jlcm_delta_rule *r, size_t head, size_t row) {
    const size_t width = r->key_dim, keys = r->key_heads * width;
    double state[32] = {0};
    for (size_t n = 0; n < r->tokens; n++) {
        const float *qkv = r->qkv + n * (r->qkv_count / r->tokens);
        const float *q = qkv + head / (r->value_heads / r->key_heads) * width, *k = q + keys;
        const double q_size = sqrt(product(q, q, width) + 1e-6),
                     k_size = sqrt(product(k, k, width) + 1e-6);
        const size_t gate = n * r->value_heads + head;
        const double a = r->a[gate] + r->decays[r->value_heads + head];
        const double decay = exp(-exp(r->decays[head]) * log1p(exp(a)));
        double wanted = qkv[2 * keys + head * r->value_dim + row], y = 0;
        for (size_t i = 0; i < width; i++) {
            wanted -= (state[i] *= decay) * k[i] / k_size;
        }
        for (size_t i = 0; i < width; i++) {
            state[i] += wanted / (1 + exp(-r->b[gate])) * k[i] / k_size;
            y += state[i] * q[i] / q_size / sqrt((double)width);
        }
        REQUIRE(fabs(r->output[gate * r->value_dim + row] - y) < 1e-5);
    }
}

void delta_rule_follows_its_definition(void) {
    for (size_t round = 0; round < 20; round++) {
        REQUIRE(jlcm_force_isa(round % 5 ? NULL : "scalar") == JLCM_OK);
        const jlcm_delta_rule all = random_rule(1 + random_below(30));
        const size_t in = all.qkv_count / all.tokens, out = all.output_count / all.tokens;
        for (size_t done = 0; done < all.tokens;) {
            jlcm_delta_rule r = all;
            r.tokens = random_below(2) ? 1 : 1 + random_below(all.tokens - done);
            r.qkv += done * in, r.qkv_count = r.tokens * in;
            r.a += done * r.value_heads, r.b += done * r.value_heads;
            r.output += done * out, r.output_count = r.tokens * out;
            r.gate_count = r.tokens * r.value_heads, r.fresh = done == 0, done += r.tokens;
            REQUIRE(jlcm_recur(&r, &THREE_THREADS) == JLCM_OK);
        }
        for (size_t i = 0; i < out; i++) {
            require_row(&all, i / all.value_dim, i % all.value_dim);
        }
        free_all();
    }
}

/* Arbitrary bytes in the inputs, and wrong shapes over truthful buffer sizes. */
void fuzz_recurrence(void) {
    jlcm_convolution c = random_convolution(1 + random_below(5));
    scramble(c.x, c.x_count * sizeof(float));
    size_t *const sizes[] = {&c.tokens, &c.channels, &c.taps};
    const bool sound = spoil(sizes, COUNT(sizes)) == 0;
    REQUIRE(jlcm_convolve(&c, NULL) == JLCM_OK || !sound);

    jlcm_delta_rule r = random_rule(1 + random_below(3));
    scramble(r.qkv, r.qkv_count * sizeof(float));
    scramble(r.a, r.gate_count * sizeof(float));
    size_t *const fields[] = {&r.tokens, &r.key_heads, &r.value_heads, &r.key_dim, &r.value_dim};
    const bool intact = spoil(fields, COUNT(fields)) == 0;
    REQUIRE(jlcm_recur(&r, NULL) == JLCM_OK || !intact);
}
