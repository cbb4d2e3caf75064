/* AArch64 NEON with the dot-product extension. */
#include "arm.h"

#ifdef JLCM_ARM64
#if defined(__ARM_FEATURE_DOTPROD)
#define TARGET
#elif defined(__clang__)
#define TARGET __attribute__((target("dotprod")))
#if __clang_major__ < 16 /* it has these only if the whole file is built for the extension */
#define SDOT(form, sum, a, b)                                                                      \
    __extension__({                                                                                \
        int32x4_t result = sum;                                                                    \
        __asm__("sdot %0.4s, %1.16b, %2." form : "+w"(result) : "w"(a), "w"(b));                   \
        result;                                                                                    \
    })
#undef vdotq_laneq_s32
#define vdotq_s32(sum, a, b) SDOT("16b", sum, a, b)
#define vdotq_laneq_s32(sum, a, b, lane) SDOT("4b[" #lane "]", sum, a, b)
#endif
#else /* GCC inlines only into a superset of the baseline, which often has +crypto */
#define TARGET __attribute__((target("arch=armv8.2-a+crypto+dotprod")))
#endif

TARGET JLCM_INLINE float32x4_t products(int planes, const int8x16_t *weights, const int8x16_t *x) {
    int32x4_t sum = jlcm_arm_new_sum();
    JLCM_UNROLL
    for (int p = 0; p < planes; p++) {
        sum = vdotq_s32(sum, weights[p], x[p]);
    }
    return jlcm_arm_end_sum(sum);
}

#include "arm_dot.h"

TARGET void jlcm_arm_dotprod_dot(const jlcm_band *band, const void *arranged,
                                 float sums[JLCM_BAND]) {
    JLCM_FOR_CODE(band, dot_code, band, arranged, sums)
}

/* Add the products of four tokens with one of the four quads in `w`. */
TARGET JLCM_INLINE int32x4_t add_quad(int32x4_t sum, int8x16_t x, int8x16_t w, size_t quad) {
    switch (quad) {
    case 0: return vdotq_laneq_s32(sum, x, w, 0);
    case 1: return vdotq_laneq_s32(sum, x, w, 1);
    case 2: return vdotq_laneq_s32(sum, x, w, 2);
    default: return vdotq_laneq_s32(sum, x, w, 3);
    }
}

/* Four rows by the eight tokens from `lane` on. */
TARGET JLCM_INLINE void multiply_rows(const jlcm_tile *tile, size_t first, size_t blocks,
                                      const jlcm_panel *panel, size_t lane, jlcm_sums *sums) {
    float32x4_t totals[8];
    JLCM_UNROLL
    for (size_t i = 0; i < 8; i++) {
        totals[i] = vld1q_f32(&sums->values[first + i / 2][lane + i % 2 * 4]);
    }
    for (size_t b = 0; b < blocks; b++) {
        const jlcm_panel_block *block = &panel->blocks[b];
        int32x4_t sum[8];
        JLCM_UNROLL
        for (size_t i = 0; i < 8; i++) {
            sum[i] = jlcm_arm_new_sum();
        }
        JLCM_UNROLL
        for (size_t half = 0; half < 2; half++) {
            JLCM_UNROLL
            for (size_t quad = 0; quad < 4; quad++) {
                JLCM_UNROLL
                for (size_t i = 0; i < 8; i++) {
                    const int8_t *w = &tile->weights[first + i / 2][b * JLCM_BLOCK + 16 * half];
                    const int8_t *x = block->values[4 * half + quad][lane + i % 2 * 4];
                    sum[i] = add_quad(sum[i], vld1q_s8(x), vld1q_s8(w), quad);
                }
            }
        }
        JLCM_UNROLL
        for (size_t i = 0; i < 8; i++) {
            totals[i] = jlcm_arm_add_scaled(totals[i], jlcm_arm_end_sum(sum[i]),
                                            vld1q_f32(block->scales + lane + i % 2 * 4));
        }
    }
    JLCM_UNROLL
    for (size_t i = 0; i < 8; i++) {
        vst1q_f32(&sums->values[first + i / 2][lane + i % 2 * 4], totals[i]);
    }
}

TARGET static void multiply(const jlcm_tile *tile, size_t blocks, const jlcm_panel *panel,
                            size_t panel_count, jlcm_sums *sums) {
    for (; panel_count > 0; panel_count--, panel++, sums++) {
        for (size_t first = 0; first < JLCM_BAND; first += 4) {
            multiply_rows(tile, first, blocks, panel, 0, sums);
            multiply_rows(tile, first, blocks, panel, 8, sums);
        }
    }
}

const jlcm_isa jlcm_neon_dotprod = {"neon-dotprod",   jlcm_arm_has_dotprod, jlcm_arm_quantise,
                                    jlcm_arm_arrange, jlcm_arm_dotprod_dot, jlcm_arm_unpack,
                                    multiply,         jlcm_arm_store,       NULL};
#endif
