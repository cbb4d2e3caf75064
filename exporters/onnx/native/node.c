#include "node.h"

#include <stdlib.h>
#include <string.h>

#ifndef _WIN32
#include <unistd.h>
#endif

static bool succeeds(call *c, OrtStatus *status) {
    c->status = status;
    return !status;
}

bool jlcm_require(call *c, bool condition, const char *message) {
    if (!c->status && !condition) {
        c->status = c->self->api->CreateStatus(ORT_INVALID_ARGUMENT, message);
    }
    return !c->status;
}

/* An initializer's data is the mapped file itself. */
static tensor describe(call *c, const OrtValue *value) {
    const OrtApi *api = c->self->api;
    tensor t = {0};
    OrtShape *shape = NULL;
    if (!jlcm_require(c, value, "jlcm: an input is missing") ||
        !succeeds(c, api->GetTensorTypeAndShape(value, &shape))) {
        return t;
    }
    if (succeeds(c, api->GetDimensionsCount(shape, &t.rank)) &&
        jlcm_require(c, t.rank <= MAX_RANK, "jlcm: inputs may have up to 8 axes") &&
        succeeds(c, api->GetDimensions(shape, t.dims, t.rank)) &&
        succeeds(c, api->GetTensorShapeElementCount(shape, &t.count))) {
        succeeds(c, api->GetTensorMutableData(value, &t.data));
    }
    api->ReleaseTensorTypeAndShapeInfo(shape);
    return t;
}

/* About as many threads as the runtime starts when it is not told. */
static size_t guess_threads(void) {
#if defined(_WIN32)
    const char *text = getenv("NUMBER_OF_PROCESSORS");
    const long count = text ? atol(text) : 1;
#elif defined(__ANDROID__)
    const long count = sysconf(_SC_NPROCESSORS_CONF) / 2;
#else
    const long count = sysconf(_SC_NPROCESSORS_CONF);
#endif
    return count > 0 ? (size_t)count : 1;
}

OrtStatus *jlcm_read_threads(const OrtApi *api, const OrtSessionOptions *options, size_t *threads) {
    const char *key = "jlcm.threads";
    char text[32], *end;
    size_t size = sizeof text;
    int present = 0;
    *threads = 0;
    OrtStatus *status = api->HasSessionConfigEntry(options, key, &present);
    if (status || !present || (status = api->GetSessionConfigEntry(options, key, text, &size))) {
        return status;
    }
    const long count = strtol(text, &end, 10);
    if (end == text || *end || count < 0 || count > INT16_MAX) {
        return api->CreateStatus(
            ORT_INVALID_ARGUMENT,
            "jlcm: set jlcm.threads to the session's number of intra-op threads");
    }
    *threads = (size_t)count;
    return NULL;
}

/* Asking for a shape allocates, so the weights, which outlive the node, are described once. */
OrtStatus *jlcm_node_open(node *self, const OrtApi *api, const OrtKernelInfo *info, size_t inputs) {
    *self = (node){.api = api, .threads = guess_threads()};
    call c = {.self = self};
    for (size_t i = 0; !c.status && i < inputs; i++) {
        int is_constant = 0;
        const OrtValue *value = NULL;
        c.status = api->KernelInfoGetConstantInput_tensor(info, i, &is_constant, &value);
        if (is_constant) {
            self->constants[i] = describe(&c, value);
        }
    }
    return c.status;
}

OrtStatus *jlcm_node_keep(const node *self, size_t size, void **kernel) {
    if (!(*kernel = malloc(size))) {
        return self->api->CreateStatus(ORT_FAIL, "jlcm: out of memory");
    }
    memcpy(*kernel, self, size);
    return NULL;
}

tensor jlcm_read_input(call *c, size_t index) {
    if (c->self->constants[index].rank) {
        return c->self->constants[index];
    }
    const OrtValue *value = NULL;
    if (!c->status) {
        c->status = c->self->api->KernelContext_GetInput(c->context, index, &value);
    }
    return describe(c, value);
}

float *jlcm_make_output(call *c, size_t index, const tensor *like) {
    const OrtApi *api = c->self->api;
    OrtValue *value = NULL;
    void *data = NULL;
    if (!c->status &&
        succeeds(c,
                 api->KernelContext_GetOutput(c->context, index, like->dims, like->rank, &value)) &&
        jlcm_require(c, value, "jlcm: an output is missing")) {
        succeeds(c, api->GetTensorMutableData(value, &data));
    }
    return data;
}

static void parallel_for(void *context, size_t task_count, jlcm_task task, void *arg) {
    call *c = context;
    if (!c->status) {
        c->status = c->self->api->KernelContext_ParallelFor(c->context, task, task_count, 0, arg);
    }
}

jlcm_pool jlcm_pool_of(call *c) {
    return (jlcm_pool){parallel_for, c, c->self->threads};
}
