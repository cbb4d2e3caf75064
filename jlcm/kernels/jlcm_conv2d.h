/* Convolutions on packed codebook weights.
 *
 * Each pixel's channels are scaled, mixed and rounded as a token's columns are in jlcm_linear. The
 * palette has a row for each output channel, and its columns are in the order (tap, channel).
 */
#ifndef JLCM_CONV2D_H
#define JLCM_CONV2D_H

#include "jlcm.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Output i reads the inputs i * stride + tap * dilation - padding. Those outside are zero. */
typedef struct jlcm_axis {
    size_t size, taps, stride, dilation, padding;
} jlcm_axis;

typedef struct jlcm_images {
    const float *values; /* [images, channels, height, width] */
    size_t values_count;
    size_t images;
    size_t channels;           /* with more than one tap, a multiple of 32 */
    jlcm_axis axes[2];         /* down, and across */
    const void *column_scale;  /* fp16 [channels], at any alignment */
    size_t column_scale_count; /* `channels`, or 0 for no scale */
    bool mix;
} jlcm_images;

/* What follows the sums, while they are still in the cache: clamp(y + bias + addend). */
typedef struct jlcm_ending {
    const float *bias;
    size_t bias_count;   /* the palette's rows, or 0 for none */
    const float *addend; /* of the output's shape, and in other memory */
    size_t addend_count; /* or 0 for none */
    float low, high;
} jlcm_ending;

/* How many outputs an axis has, or 0 if it is invalid. */
size_t jlcm_axis_outputs(const jlcm_axis *axis);

/* Bytes of scratch, at any alignment, with that pool. Returns 0 if the shapes are invalid. */
size_t jlcm_conv2d_scratch_size(const jlcm_images *input, const jlcm_pool *pool);

/* The palette's output is [images, rows, outputs down, outputs across], and its stride is not used.
 * The ending may be NULL. Nothing is written unless the result is JLCM_OK. */
jlcm_status jlcm_conv2d(const jlcm_images *input, const jlcm_palette *palette,
                        const jlcm_ending *ending, void *scratch, size_t scratch_size,
                        const jlcm_pool *pool);

#ifdef __cplusplus
}
#endif

#endif
