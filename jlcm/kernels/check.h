/* Checks a call's shapes against its buffers. Private. */
#ifndef JLCM_CHECK_H
#define JLCM_CHECK_H

#include "jlcm.h"

/* Sizes are compared by division, so that no product can overflow. */
static inline bool jlcm_is_product(size_t count, size_t a, size_t b) {
    return count / b == a && count % b == 0;
}

jlcm_status jlcm_check(const jlcm_input *input, const jlcm_palette *palettes, size_t palette_count);
jlcm_status jlcm_check_row(const jlcm_palette *palette, size_t columns, size_t row,
                           const float *codewords);

#endif
