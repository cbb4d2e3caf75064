/* From a node's tensors to a call of jlcm_linear or jlcm_conv2d, which check every size against the
 * others. */
#include <stdlib.h>

#include "jlcm_conv2d.h"
#include "node.h"

typedef struct layer {
    node base;
    size_t palettes;
    int64_t columns, mix, bits[JLCM_MAX_PALETTES], group_rows[JLCM_MAX_PALETTES];
    jlcm_axis axes[2]; /* of a convolution, whose `columns` are its channels */
} layer;

static OrtStatus *read_list(const layer *self, const OrtKernelInfo *info, const char *name,
                            int64_t most, int64_t *values) {
    const OrtApi *api = self->base.api;
    size_t count = JLCM_MAX_PALETTES;
    OrtStatus *status = api->KernelInfoGetAttributeArray_int64(info, name, values, &count);
    if (status) {
        return status;
    }
    bool valid = count == self->palettes;
    for (size_t p = 0; valid && p < count; p++) {
        valid = values[p] >= 1 && values[p] <= most;
    }
    return valid ? NULL
                 : api->CreateStatus(
                       ORT_INVALID_ARGUMENT,
                       "jlcm: bits (1 to 8) and group_rows need a positive value for each palette");
}

OrtStatus *jlcm_linear_create(const OrtApi *api, const OrtKernelInfo *info, size_t outputs,
                              void **kernel) {
    layer self = {.palettes = outputs};
    OrtStatus *status;
    if ((status =
             jlcm_node_open(&self.base, api, info, SHARED_INPUTS + outputs * PALETTE_INPUTS)) ||
        (status = api->KernelInfoGetAttribute_int64(info, "columns", &self.columns)) ||
        (status = api->KernelInfoGetAttribute_int64(info, "mix", &self.mix)) ||
        (status = read_list(&self, info, "bits", 8, self.bits)) ||
        (status = read_list(&self, info, "group_rows", INT32_MAX, self.group_rows))) {
        return status;
    }
    if (self.columns < 1 || self.columns > JLCM_MAX_COLUMNS) {
        return api->CreateStatus(ORT_INVALID_ARGUMENT, "jlcm: columns is out of range");
    }
    return jlcm_node_keep(&self.base, sizeof self, kernel);
}

/* The output has the shape of `y`, but for its `axis` of rows. */
static jlcm_palette read_palette(call *c, const layer *self, size_t p, tensor y, size_t axis,
                                 size_t tokens) {
    const size_t first = SHARED_INPUTS + p * PALETTE_INPUTS;
    const tensor indices = jlcm_read_input(c, first + INPUT_INDICES);
    const tensor codebook = jlcm_read_input(c, first + INPUT_CODEBOOK);
    const tensor row_scale = jlcm_read_input(c, first + INPUT_ROW_SCALE);
    jlcm_require(c, indices.rank == 2 && indices.count > 0, "jlcm: indices must be a matrix");
    const size_t rows = (size_t)indices.dims[0];
    y.dims[axis] = indices.dims[0];
    return (jlcm_palette){.rows = rows,
                          .group_rows = (size_t)self->group_rows[p],
                          .bits = (int)self->bits[p],
                          .indices = indices.data,
                          .indices_count = indices.count,
                          .codebook = codebook.data,
                          .codebook_count = codebook.count,
                          .row_scale = row_scale.data,
                          .row_scale_count = row_scale.count,
                          .output = jlcm_make_output(c, p, &y),
                          .output_count = tokens * rows,
                          .output_stride = rows,
                          .trellis = codebook.rank == 2 && codebook.dims[1] == 2 << self->bits[p]};
}

OrtStatus *jlcm_linear_compute(void *kernel, OrtKernelContext *context) {
    const layer *self = kernel;
    call c = {&self->base, context, NULL};
    const tensor x = jlcm_read_input(&c, INPUT_X);
    const tensor column_scale = jlcm_read_input(&c, INPUT_COLUMN_SCALE);
    if (c.status || !jlcm_require(&c, x.rank > 0 && x.dims[x.rank - 1] == self->columns,
                                  "jlcm: the input has the wrong width")) {
        return c.status;
    }
    const jlcm_input input = {.values = x.data,
                              .values_count = x.count,
                              .tokens = x.count / (size_t)self->columns,
                              .columns = (size_t)self->columns,
                              .column_scale = column_scale.data,
                              .column_scale_count = column_scale.count,
                              .mix = self->mix != 0};
    jlcm_palette palettes[JLCM_MAX_PALETTES];
    for (size_t p = 0; p < self->palettes; p++) {
        palettes[p] = read_palette(&c, self, p, x, x.rank - 1, input.tokens);
    }

    const size_t scratch_size = jlcm_scratch_size(input.tokens, input.columns);
    void *scratch = malloc(scratch_size);
    if (jlcm_require(&c, scratch, "jlcm: out of memory")) {
        const jlcm_pool pool = jlcm_pool_of(&c);
        const jlcm_status result =
            jlcm_linear(&input, palettes, self->palettes, scratch, scratch_size, &pool);
        jlcm_require(&c, result == JLCM_OK, jlcm_status_message(result));
    }
    free(scratch);
    return c.status;
}

OrtStatus *jlcm_conv2d_create(const OrtApi *api, const OrtKernelInfo *info, size_t outputs,
                              void **kernel) {
    const char *const names[] = {"kernel_shape", "strides", "dilations", "pads"};
    int64_t v[4][4] = {0};
    for (size_t i = 0; i < 4; i++) {
        size_t count = 4;
        OrtStatus *status = api->KernelInfoGetAttributeArray_int64(info, names[i], v[i], &count);
        if (status) {
            return status;
        }
        const bool valid =
            i < 3 ? count == 2 : count == 4 && v[i][0] == v[i][2] && v[i][1] == v[i][3];
        if (!valid || (uint64_t)(v[i][0] | v[i][1]) > INT32_MAX) {
            return api->CreateStatus(
                ORT_INVALID_ARGUMENT,
                "jlcm: a window needs two axes, each padded alike at both ends");
        }
    }
    OrtStatus *status = jlcm_linear_create(api, info, outputs, kernel);
    for (size_t a = 0; !status && a < 2; a++) {
        ((layer *)*kernel)->axes[a] =
            (jlcm_axis){0, (size_t)v[0][a], (size_t)v[1][a], (size_t)v[2][a], (size_t)v[3][a]};
    }
    return status;
}

static float read_number(call *c, size_t index) {
    const tensor x = jlcm_read_input(c, index);
    const bool single = jlcm_require(c, x.count == 1, "jlcm: a limit must be one number");
    return single && !c->status ? *(const float *)x.data : 0;
}

/* A bias or an addend. The number 0 stands for none. */
static tensor read_term(call *c, size_t index) {
    const tensor x = jlcm_read_input(c, index);
    return x.count == 1 && !c->status && *(const float *)x.data == 0 ? (tensor){0} : x;
}

static jlcm_ending read_ending(call *c) {
    const tensor bias = read_term(c, INPUT_BIAS), addend = read_term(c, INPUT_ADDEND);
    const float low = read_number(c, INPUT_LOW), high = read_number(c, INPUT_HIGH);
    return (jlcm_ending){bias.data, bias.count, addend.data, addend.count, low, high};
}

OrtStatus *jlcm_conv2d_compute(void *kernel, OrtKernelContext *context) {
    const layer *self = kernel;
    call c = {&self->base, context, NULL};
    const tensor x = jlcm_read_input(&c, INPUT_X);
    const tensor column_scale = jlcm_read_input(&c, INPUT_COLUMN_SCALE);
    if (c.status || !jlcm_require(&c, x.rank == 4 && x.dims[1] == self->columns,
                                  "jlcm: the input has the wrong number of channels")) {
        return c.status;
    }
    jlcm_images input = {.values = x.data,
                         .values_count = x.count,
                         .images = (size_t)x.dims[0],
                         .channels = (size_t)self->columns,
                         .column_scale = column_scale.data,
                         .column_scale_count = column_scale.count,
                         .mix = self->mix != 0};
    tensor y = x;
    size_t pixels = input.images;
    for (size_t a = 0; a < 2; a++) {
        input.axes[a] = self->axes[a];
        input.axes[a].size = (size_t)x.dims[2 + a];
        y.dims[2 + a] = (int64_t)jlcm_axis_outputs(&input.axes[a]);
        pixels *= (size_t)y.dims[2 + a];
    }
    const jlcm_pool pool = jlcm_pool_of(&c);
    const size_t scratch_size = jlcm_conv2d_scratch_size(&input, &pool);
    jlcm_require(&c, scratch_size > 0, jlcm_status_message(JLCM_BAD_IMAGE_SHAPE));
    const jlcm_palette palette = read_palette(&c, self, 0, y, 1, pixels);
    const jlcm_ending ending = read_ending(&c);
    void *scratch = malloc(scratch_size);
    if (jlcm_require(&c, scratch, "jlcm: out of memory")) {
        const jlcm_status result =
            jlcm_conv2d(&input, &palette, &ending, scratch, scratch_size, &pool);
        jlcm_require(&c, result == JLCM_OK, jlcm_status_message(result));
    }
    free(scratch);
    return c.status;
}
