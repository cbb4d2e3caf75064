/* The one-token path of both NEON kernels. The file that includes this first defines TARGET, and
 * products(planes, weights, x), whose lane k sums bytes 4k to 4k + 3 of every plane. */

#ifdef JLCM_ARM64
enum { ROWS = 4 /* that share each load of activations */ };
#else
enum { ROWS = 2 /* there are half as many registers */ };
#endif

TARGET JLCM_INLINE void dot_code(int bits, bool trellis, const jlcm_band *band,
                                 const int8x16_t *arranged, float *sums) {
    const int planes = jlcm_arm_planes(bits);
    const size_t step = (size_t)(2 * planes * bits);
    for (size_t first = 0; first < band->rows; first += ROWS) {
        const uint8_t *const *rows = band->indices + first;
        float32x4_t totals[ROWS] = {0};
        const int8x16_t *x = arranged;
        for (size_t byte = 0; byte < band->row_bytes; byte += step, x += planes + 1) {
            jlcm_prefetch_rows(rows[0], ROWS, band->row_bytes, byte, step);
            jlcm_arm_packed packed[JLCM_HISTORY + ROWS], *row = packed + JLCM_HISTORY;
            JLCM_UNROLL
            for (int r = trellis ? -JLCM_HISTORY : 0; r < 0; r++) {
                row[r] = jlcm_arm_load(bits, rows[r] + byte);
            }
            JLCM_UNROLL
            for (size_t r = 0; r < ROWS; r++) {
                int8x16_t weights[8];
                row[r] = jlcm_arm_load(bits, rows[r] + byte);
                jlcm_arm_decode(bits, trellis, band->codebooks[first + r], row + r, weights);
                totals[r] = jlcm_arm_add_scaled(totals[r], products(planes, weights, x),
                                                vreinterpretq_f32_s8(x[planes]));
            }
        }
        JLCM_UNROLL
        for (size_t r = 0; r < ROWS; r += 2) {
            const float32x2_t a = vadd_f32(vget_low_f32(totals[r]), vget_high_f32(totals[r]));
            const float32x2_t b =
                vadd_f32(vget_low_f32(totals[r + 1]), vget_high_f32(totals[r + 1]));
            vst1_f32(sums + first + r, vpadd_f32(a, b));
        }
    }
}

TARGET static void dot(const jlcm_band *band, const void *arranged, float sums[JLCM_BAND]) {
    JLCM_FOR_CODE(band, dot_code, band, arranged, sums)
}
