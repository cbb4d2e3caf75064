/* Convolutions are held to the scalar linear layer, on windows that are cut out one by one. */
#include "jlcm_conv2d.h"
#include "support.h"

#include <math.h>
#include <string.h>

typedef struct convolution {
    jlcm_images input;
    jlcm_palette palette;
    jlcm_ending ending;
    problem windows; /* has a token for each output pixel */
} convolution;

static jlcm_axis random_axis(size_t most_taps) {
    jlcm_axis a = {0, 1 + random_below(most_taps), 1 + random_below(3), 1 + random_below(2),
                   random_below(3)};
    const size_t window = (a.taps - 1) * a.dilation + 1;
    a.size = (window > 2 * a.padding ? window - 2 * a.padding : 1) +
             random_below(random_below(4) ? 5 : 22);
    return a;
}

static size_t count_outputs(const jlcm_axis *a) {
    size_t count = 0;
    while (count * a->stride + (a->taps - 1) * a->dilation < a->size + 2 * a->padding) {
        count++;
    }
    return count;
}

static float pixel(const jlcm_images *in, size_t token, size_t column) {
    const jlcm_axis *down = &in->axes[0], *across = &in->axes[1];
    const size_t width = count_outputs(across), height = count_outputs(down);
    const size_t tap = column / in->channels,
                 plane = token / width / height * in->channels + column % in->channels;
    const size_t y =
        token / width % height * down->stride + tap / across->taps * down->dilation - down->padding;
    const size_t x =
        token % width * across->stride + tap % across->taps * across->dilation - across->padding;
    return y < down->size && x < across->size
               ? in->values[(plane * down->size + y) * across->size + x]
               : 0;
}

static jlcm_ending random_ending(const jlcm_palette *palette) {
    const size_t biases = random_below(2) * palette->rows;
    const size_t addends = random_below(2) * palette->output_count;
    return (jlcm_ending){random_floats(biases, 1),        biases,
                         random_floats(addends, 1),       addends,
                         random_below(2) ? 0 : -INFINITY, random_below(3) ? INFINITY : 6};
}

static convolution make_convolution(size_t most_taps) {
    jlcm_images in = {.images = 1 + random_below(2)};
    in.axes[0] = random_axis(most_taps);
    in.axes[1] = random_axis(most_taps);
    const size_t taps = in.axes[0].taps * in.axes[1].taps;
    in.channels = taps > 1 ? 32 * (1 + random_below(2)) : 1 + random_below(330);
    shape s = random_shape(1, 40, 1);
    s.tokens = in.images * count_outputs(&in.axes[0]) * count_outputs(&in.axes[1]);
    s.columns = taps * in.channels;
    s.palettes = 1;
    /* A token's blocks of 64 would mix two taps of 32 channels, where a pixel has no whole block.
     */
    in.mix = s.mix;
    s.mix = s.mix && in.channels >= 64;
    convolution c = {.windows = make_problem(s)};

    in.values_count = in.images * in.channels * in.axes[0].size * in.axes[1].size;
    in.values = random_floats(in.values_count, 1);
    for (size_t i = 0; i < s.tokens * s.columns; i++) {
        ((float *)c.windows.input.values)[i] = pixel(&in, i / s.columns, i % s.columns);
    }
    if (s.column_scale) { /* the same for each tap; the last tap's ends at the unreadable page */
        uint8_t *halves = (uint8_t *)c.windows.input.column_scale;
        for (size_t tap = 1; tap < taps; tap++) {
            memcpy(halves + 2 * tap * in.channels, halves, 2 * in.channels);
        }
        in.column_scale = halves + 2 * (taps - 1) * in.channels;
        in.column_scale_count = in.channels;
    }
    c.input = in;
    c.palette = c.windows.palettes[0];
    c.palette.output_count = s.tokens * c.palette.rows;
    c.palette.output = allocate(c.palette.output_count * sizeof(float));
    c.ending = random_ending(&c.palette);
    return c;
}

/* Stale scratch and unwritten outputs are NaNs. Sizes that would need much scratch get too little.
 */
static jlcm_status convolve(const convolution *c, const jlcm_pool *pool, size_t lacking) {
    const size_t wanted = jlcm_conv2d_scratch_size(&c->input, pool);
    const size_t size = (wanted < 1 << 22 ? wanted : 0) - lacking;
    memset(c->palette.output, 0xff, c->palette.output_count * sizeof(float));
    return jlcm_conv2d(&c->input, &c->palette, &c->ending, memset(allocate(size), 0xff, size), size,
                       pool);
}

void conv2d_equals_a_linear_layer_on_its_windows(void) {
    for (size_t round = 0; round < 40; round++) {
        convolution c = make_convolution(round % 4 ? 3 : 1);
        REQUIRE(jlcm_force_isa("scalar") == JLCM_OK && solve(&c.windows, NULL) == JLCM_OK);
        const size_t rows = c.palette.rows, area = c.windows.input.tokens / c.input.images;
        const float largest = 64 * sqrtf((float)c.windows.input.columns); /* both scales reach 8 */
        for (size_t i = 0; use_isa(i); i++) {
            REQUIRE(convolve(&c, round % 3 ? NULL : &THREE_THREADS, 0) == JLCM_OK);
            for (size_t k = 0; k < c.palette.output_count; k++) {
                const size_t token = k / area / rows * area + k % area;
                const size_t row = k / area % rows;
                float want = c.windows.output[token * c.palette.output_stride + row];
                want += c.ending.bias_count ? c.ending.bias[row] : 0;
                want += c.ending.addend_count ? c.ending.addend[k] : 0;
                want = fminf(fmaxf(want, c.ending.low), c.ending.high);
                REQUIRE(fabsf(c.palette.output[k] - want) <= 1e-6f * largest);
            }
        }
        free_all();
    }
}

#define REQUIRE_STATUS(change, status)                                                             \
    do {                                                                                           \
        convolution c = good;                                                                      \
        change;                                                                                    \
        REQUIRE(convolve(&c, NULL, 0) == status && isnan(c.palette.output[0]));                    \
    } while (0)

void conv2d_refuses_bad_sizes(void) {
    const convolution good = make_convolution(1);
    REQUIRE_STATUS(c.input.images = c.ending.addend_count = 0, JLCM_OK);
    REQUIRE_STATUS(c.ending.bias_count = c.palette.rows + 1, JLCM_BAD_ENDING_SIZE);
    REQUIRE_STATUS(c.ending.addend_count = c.palette.output_count + 1, JLCM_BAD_ENDING_SIZE);
    REQUIRE_STATUS((c.ending.bias = NULL, c.ending.bias_count = c.palette.rows), JLCM_NULL_POINTER);
    REQUIRE_STATUS(c.input.images = SIZE_MAX / 2 + 1, JLCM_BAD_INPUT_SIZE);
    REQUIRE_STATUS(c.input.values_count--, JLCM_BAD_INPUT_SIZE);
    REQUIRE_STATUS(c.input.channels = 0, JLCM_BAD_IMAGE_SHAPE);
    REQUIRE_STATUS(c.input.axes[0].stride = 0, JLCM_BAD_IMAGE_SHAPE);
    REQUIRE_STATUS(c.input.axes[1].taps = 99, JLCM_BAD_IMAGE_SHAPE);
    REQUIRE_STATUS((c.input.axes[1] = (jlcm_axis){2, 2, 1, 1, 0}, c.input.channels = 48),
                   JLCM_BAD_IMAGE_SHAPE);
    REQUIRE_STATUS(c.input.channels += 8, JLCM_BAD_INDICES_SIZE);
    REQUIRE_STATUS(c.input.column_scale_count = c.input.channels + 1, JLCM_BAD_COLUMN_SCALE_SIZE);
    REQUIRE_STATUS(c.input.values = NULL, JLCM_NULL_POINTER);
    REQUIRE_STATUS(c.palette.output_count--, JLCM_BAD_OUTPUT_SIZE);
    REQUIRE(convolve(&good, NULL, 1) == JLCM_BAD_SCRATCH_SIZE);
    REQUIRE(jlcm_conv2d(&good.input, NULL, NULL, NULL, 0, NULL) == JLCM_NULL_POINTER);
}

/* Wrong shapes over truthful buffer sizes. The guard pages and the sanitizers judge. */
void fuzz_conv2d(void) {
    convolution c = make_convolution(2);
    jlcm_axis *a = &c.input.axes[random_below(2)];
    size_t *const fields[] = {&c.input.images, &c.input.channels, &c.palette.rows, &a->size,
                              &a->taps,        &a->stride,        &a->dilation,    &a->padding};
    scramble(c.input.values, c.input.values_count * sizeof(float));
    const size_t changes = spoil(fields, COUNT(fields));
    REQUIRE(convolve(&c, NULL, 0) == JLCM_OK || (changes > 0 && isnan(c.palette.output[0])));
}
