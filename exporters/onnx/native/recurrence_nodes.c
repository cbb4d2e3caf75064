/* jlcm_convolve and jlcm_recur. Padding leaves the state alone, and gives zeros. */
#include <string.h>

#include "span.h"

#ifdef JLCM_HAS_STATE

enum {
    X,
    PAST,
    NEWEST,
    LONGEST,
    WEIGHTS,
    CONVOLUTION_INPUTS,
    A = CONVOLUTION_INPUTS,
    B,
    RULE_INPUTS
};
enum { Y, PRESENT };

typedef struct recurrence {
    node base;
    int64_t setting; /* a convolution's `silu`, or a delta rule's `key_heads` */
} recurrence;

static OrtStatus *create(const OrtApi *api, const OrtKernelInfo *info, size_t inputs,
                         const char *setting, void **kernel) {
    recurrence self;
    OrtStatus *status;
    if ((status = jlcm_node_open(&self.base, api, info, inputs)) ||
        (status = api->KernelInfoGetAttribute_int64(info, setting, &self.setting))) {
        return status;
    }
    return jlcm_node_keep(&self.base, sizeof self, kernel);
}

OrtStatus *jlcm_convolution_create(const OrtApi *api, const OrtKernelInfo *info, size_t outputs,
                                   void **kernel) {
    (void)outputs;
    return create(api, info, CONVOLUTION_INPUTS, "silu", kernel);
}

OrtStatus *jlcm_delta_rule_create(const OrtApi *api, const OrtKernelInfo *info, size_t outputs,
                                  void **kernel) {
    (void)outputs;
    return create(api, info, RULE_INPUTS, "key_heads", kernel);
}

static lengths read_inputs(call *c, tensor *in, size_t count, size_t state_rank) {
    for (size_t i = 0; i < count; i++) {
        in[i] = jlcm_read_input(c, i);
    }
    const lengths l = read_lengths(c, &in[X], &in[NEWEST], &in[LONGEST]);
    jlcm_require(
        c, in[PAST].rank == state_rank && in[PAST].count > 0 && in[PAST].dims[0] == in[X].dims[0],
        "jlcm: a state must have the shape that the manifest gives, for each sequence");
    return l;
}

/* Both outputs. A present that the caller has not bound to its past starts as a copy of it. */
static bool open_outputs(call *c, const tensor *in, size_t width, float **y, float **state) {
    tensor like = in[X];
    like.dims[2] = (int64_t)width;
    *y = jlcm_make_output(c, Y, &like);
    *state = jlcm_make_output(c, PRESENT, &in[PAST]);
    if (!c->status && like.dims[0] > 1) {
        memset(*y, 0, (size_t)(like.dims[0] * like.dims[1]) * width * sizeof **y);
    }
    if (!c->status && *state != in[PAST].data) {
        memcpy(*state, in[PAST].data, in[PAST].count * sizeof **state);
    }
    return !c->status;
}

static const float *of_sequence(const tensor *x, size_t sequence) {
    return (const float *)x->data + sequence * (x->count / (size_t)x->dims[0]);
}

OrtStatus *jlcm_convolution_compute(void *kernel, OrtKernelContext *context) {
    const recurrence *self = kernel;
    call c = {&self->base, context, NULL};
    tensor in[CONVOLUTION_INPUTS];
    const lengths l = read_inputs(&c, in, CONVOLUTION_INPUTS, 3);
    const size_t channels = (size_t)in[X].dims[2];
    float *y, *state;
    if (!open_outputs(&c, in, channels, &y, &state)) {
        return c.status;
    }
    const jlcm_pool pool = jlcm_pool_of(&c);
    for (size_t i = 0; !c.status && i < l.batch; i++) {
        const span s = span_of(&l, i);
        const jlcm_convolution convolution = {.tokens = s.tokens,
                                              .channels = channels,
                                              .taps = (size_t)in[PAST].dims[1] + 1,
                                              .fresh = s.position == 0,
                                              .silu = self->setting != 0,
                                              .x = of_sequence(&in[X], i),
                                              .output = y + i * l.tokens * channels,
                                              .x_count = s.tokens * channels,
                                              .weights = in[WEIGHTS].data,
                                              .weights_count = in[WEIGHTS].count,
                                              .state = state + i * (in[PAST].count / l.batch),
                                              .state_count = in[PAST].count / l.batch};
        const jlcm_status result = jlcm_convolve(&convolution, &pool);
        jlcm_require(&c, result == JLCM_OK, jlcm_status_message(result));
    }
    return c.status;
}

OrtStatus *jlcm_delta_rule_compute(void *kernel, OrtKernelContext *context) {
    const recurrence *self = kernel;
    call c = {&self->base, context, NULL};
    tensor in[RULE_INPUTS];
    const lengths l = read_inputs(&c, in, RULE_INPUTS, 4);
    const size_t heads = (size_t)in[PAST].dims[1], width = heads * (size_t)in[PAST].dims[2];
    jlcm_require(&c, in[A].count == l.batch * l.tokens * heads && in[B].count == in[A].count,
                 "jlcm: a and b must be [batch, tokens, value heads]");
    float *y, *state;
    if (!open_outputs(&c, in, width, &y, &state)) {
        return c.status;
    }
    const jlcm_pool pool = jlcm_pool_of(&c);
    for (size_t i = 0; !c.status && i < l.batch; i++) {
        const span s = span_of(&l, i);
        const jlcm_delta_rule rule = {.tokens = s.tokens,
                                      .key_heads = (size_t)self->setting,
                                      .value_heads = heads,
                                      .key_dim = (size_t)in[PAST].dims[3],
                                      .value_dim = (size_t)in[PAST].dims[2],
                                      .fresh = s.position == 0,
                                      .qkv = of_sequence(&in[X], i),
                                      .qkv_count = s.tokens * (size_t)in[X].dims[2],
                                      .a = (const float *)in[A].data + i * l.tokens * heads,
                                      .b = (const float *)in[B].data + i * l.tokens * heads,
                                      .gate_count = s.tokens * heads,
                                      .decays = in[WEIGHTS].data,
                                      .decays_count = in[WEIGHTS].count,
                                      .state = state + i * (in[PAST].count / l.batch),
                                      .state_count = in[PAST].count / l.batch,
                                      .output = y + i * l.tokens * width,
                                      .output_count = s.tokens * width};
        const jlcm_status result = jlcm_recur(&rule, &pool);
        jlcm_require(&c, result == JLCM_OK, jlcm_status_message(result));
    }
    return c.status;
}

#endif
