/* Checks a call's shapes against its buffers. Private. */
#ifndef JLCM_CHECK_H
#define JLCM_CHECK_H

#include "jlcm.h"

jlcm_status jlcm_check(const jlcm_input *input, const jlcm_palette *palettes, size_t palette_count);
jlcm_status jlcm_check_row(const jlcm_palette *palette, size_t columns, size_t row,
                           const float *codewords);
jlcm_status jlcm_check_attention(const jlcm_attention *a);

#endif
