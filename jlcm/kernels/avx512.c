/* AVX-512 with VNNI and VBMI. vpdpbusd wants one unsigned operand, so codewords carry a bias of 128
 * and each integer sum starts from -128 times the sum of its activations. */
#include "x86.h"

#ifdef JLCM_X86
#define TARGET                                                                                     \
    __attribute__((                                                                                \
        target("avx2,fma,f16c,avx512f,avx512bw,avx512dq,avx512vl,avx512vbmi,avx512vnni")))

enum { ROWS = 4 /* that share each load of activations on the one-token path */ };
enum { XOR3 = 0x96, SELECT = 0xe4 /* c ? a : b */ }; /* truth tables for vpternlog */

/* The bytes 0 to 63. */
TARGET JLCM_INLINE __m512i counting(void) {
    return _mm512_setr_epi64(0x0706050403020100, 0x0f0e0d0c0b0a0908, 0x1716151413121110,
                             0x1f1e1d1c1b1a1918, 0x2726252423222120, 0x2f2e2d2c2b2a2928,
                             0x3736353433323130, 0x3f3e3d3c3b3a3938);
}

TARGET JLCM_INLINE __m512i biased(__m512i codewords) {
    return _mm512_xor_si512(codewords, _mm512_set1_epi8(-128));
}

/* The bytes that hold 64 fields of `width` bits. */
TARGET JLCM_INLINE __m512i load_packed(int width, const uint8_t *packed) {
    return width <= 4 ? _mm512_castsi256_si512(_mm256_loadu_si256((const void *)packed))
                      : _mm512_loadu_si512(packed);
}

/* 64 fields of `width` bits, one at the bottom of each byte, with other bits above it. */
TARGET JLCM_INLINE __m512i cut_fields(int width, __m512i bytes) {
    if (width == 8) {
        return bytes;
    }
    /* Eight fields take `width` bytes. Give each 64-bit lane its own, then cut them apart. */
    const long long ramp = 0x0706050403020100, step = 0x0101010101010101 * width;
    const __m512i spread =
        _mm512_setr_epi64(ramp, ramp + step, ramp + 2 * step, ramp + 3 * step, ramp + 4 * step,
                          ramp + 5 * step, ramp + 6 * step, ramp + 7 * step);
    return _mm512_multishift_epi64_epi8(_mm512_set1_epi64(ramp * width),
                                        _mm512_permutexvar_epi8(spread, bytes));
}

/* A biased codebook. Short ones repeat, so that the bits above an index need no masking. */
typedef struct table {
    __m512i parts[4];
} table;

TARGET JLCM_INLINE table load_table(int bits, const int8_t *codebook) {
    table t = {0};
    if (bits <= 4) {
        t.parts[0] = biased(_mm512_broadcast_i32x4(jlcm_x86_small_codebook(bits, codebook)));
    } else if (bits == 5) {
        t.parts[0] = biased(_mm512_broadcast_i64x4(_mm256_loadu_si256((const void *)codebook)));
    } else {
        const int count = 1 << (bits - 6);
        JLCM_UNROLL
        for (int i = 0; i < count; i++) {
            t.parts[i] = biased(_mm512_loadu_si512(codebook + 64 * i));
        }
    }
    if (bits <= 3) { /* two indices fit in the six bits of a lookup: this one decodes the second */
        const __m512i second = _mm512_srli_epi16(counting(), (uint8_t)bits);
        t.parts[1] = _mm512_permutexvar_epi8(second, t.parts[0]);
    }
    return t;
}

/* The codewords of the `plane`th index in each byte. */
TARGET JLCM_INLINE __m512i look_up(int bits, const table *t, __m512i fields, int plane) {
    if (bits <= 6) {
        const int part = bits <= 3 ? plane % 2 : 0, shift = (plane - part) * bits;
        const __m512i indices = shift ? _mm512_srli_epi16(fields, (uint8_t)shift) : fields;
        return _mm512_permutexvar_epi8(indices, t->parts[part]);
    }
    const __m512i low = _mm512_permutex2var_epi8(t->parts[0], fields, t->parts[1]);
    if (bits == 7) {
        return low;
    }
    const __m512i high = _mm512_permutex2var_epi8(t->parts[2], fields, t->parts[3]);
    return _mm512_mask_blend_epi8(_mm512_movepi8_mask(fields), low, high);
}

/* The same for a trellis, whose table has one bit more. `low` has the exclusive-ors of the indices,
 * and `above` the indices two rows up. Every other index makes room for its neighbour's top bit. */
TARGET JLCM_INLINE __m512i look_up_trellis(int bits, const table *t, __m512i low, __m512i above,
                                           int plane) {
    const __m512i kept = _mm512_set1_epi8((char)jlcm_even_indices(bits));
    const __m512i pairs = _mm512_ternarylogic_epi32(
        plane % 2 ? _mm512_srli_epi16(low, (uint8_t)bits) : low,
        plane % 2 ? above : _mm512_slli_epi16(above, (uint8_t)bits), kept, SELECT);
    const __m512i positions = plane < 2 ? pairs : _mm512_srli_epi16(pairs, (uint8_t)(2 * bits));
    return _mm512_permutexvar_epi8(positions, t->parts[0]);
}

TARGET JLCM_INLINE __m512i xor3(__m512i a, __m512i b, __m512i c) {
    return _mm512_ternarylogic_epi32(a, b, c, XOR3);
}

/* For each 64 * planes columns: the planes, each lane's starting sum, and each lane's scale. */
TARGET JLCM_INLINE void arrange_width(int bits, const jlcm_span *span, __m512i **next) {
    const int planes = jlcm_x86_planes(bits);
    const __m512i even = _mm512_add_epi8(counting(), counting());
    const __m512i odd = _mm512_or_si512(even, _mm512_set1_epi8(1));
    const __m512i lanes = _mm512_cvtepu8_epi32(_mm512_castsi512_si128(counting()));
    const __m512 scales = _mm512_castps256_ps512(_mm256_loadu_ps(span->scales));
    for (int column = 0; column < JLCM_SPAN; column += 64 * planes) {
        __m512i v[4], unzipped[4], sum = _mm512_setzero_si512();
        memcpy(v, span->values + column, (size_t)planes * sizeof *v);
        for (int done = 1; done < planes; done *= 2) {
            for (int i = 0; i < planes / 2; i++) {
                unzipped[i] = _mm512_permutex2var_epi8(v[2 * i], even, v[2 * i + 1]);
                unzipped[planes / 2 + i] = _mm512_permutex2var_epi8(v[2 * i], odd, v[2 * i + 1]);
            }
            memcpy(v, unzipped, (size_t)planes * sizeof *v);
        }
        for (int p = 0; p < planes; p++) {
            sum = _mm512_dpbusd_epi32(sum, _mm512_set1_epi8(-128), v[p]);
            *(*next)++ = v[p];
        }
        const __m512i starts = _mm512_add_epi32(
            _mm512_mullo_epi32(lanes, _mm512_set1_epi32(4 * planes)), _mm512_set1_epi32(column));
        *(*next)++ = _mm512_sub_epi32(_mm512_setzero_si512(), sum);
        *(*next)++ =
            _mm512_castps_si512(_mm512_permutexvar_ps(_mm512_srli_epi32(starts, 5), scales));
    }
}

TARGET static void *arrange(const jlcm_span *span, int bits, void *arranged) {
    __m512i *next = arranged;
    JLCM_FOR_WIDTH(bits, arrange_width, span, &next)
    return next;
}

TARGET JLCM_INLINE void dot_code(int bits, bool trellis, const jlcm_band *band,
                                 const __m512i *arranged, float *sums) {
    const int planes = jlcm_x86_planes(bits);
    const size_t step = (size_t)(8 * planes * bits);
    for (size_t first = 0; first < band->rows; first += ROWS) {
        const uint8_t *const *rows = band->indices + first;
        table tables[ROWS];
        __m512 totals[ROWS];
        JLCM_UNROLL
        for (size_t r = 0; r < ROWS; r++) {
            tables[r] = load_table(bits + trellis, band->codebooks[first + r]);
            totals[r] = _mm512_setzero_ps();
        }
        const __m512i *x = arranged;
        for (size_t byte = 0; byte < band->row_bytes; byte += step, x += planes + 2) {
            jlcm_prefetch_rows(rows[0], ROWS, band->row_bytes, byte, step);
            __m512i fields[JLCM_HISTORY + ROWS], *f = fields + JLCM_HISTORY;
            JLCM_UNROLL
            for (int r = trellis ? -JLCM_HISTORY : 0; r < ROWS; r++) {
                f[r] = cut_fields(planes * bits, load_packed(planes * bits, rows[r] + byte));
            }
            JLCM_UNROLL
            for (int r = 0; r < ROWS; r++) {
                __m512i sum = x[planes];
                JLCM_UNROLL
                for (int p = 0; p < planes; p++) {
                    const __m512i weights =
                        trellis ? look_up_trellis(bits, &tables[r], xor3(f[r], f[r - 1], f[r - 3]),
                                                  f[r - 2], p)
                                : look_up(bits, &tables[r], f[r], p);
                    sum = _mm512_dpbusd_epi32(sum, weights, x[p]);
                }
                totals[r] = _mm512_fmadd_ps(_mm512_cvtepi32_ps(sum),
                                            _mm512_castsi512_ps(x[planes + 1]), totals[r]);
            }
        }
        __m256 halves[ROWS];
        JLCM_UNROLL
        for (size_t r = 0; r < ROWS; r++) {
            halves[r] = _mm256_add_ps(_mm512_castps512_ps256(totals[r]),
                                      _mm512_extractf32x8_ps(totals[r], 1));
        }
        _mm_storeu_ps(sums + first, jlcm_x86_totals(halves));
    }
}

TARGET static void dot(const jlcm_band *band, const void *arranged, float sums[JLCM_BAND]) {
    JLCM_FOR_CODE(band, dot_code, band, arranged, sums)
}

/* The codewords of the 64 columns from `byte` on. */
TARGET JLCM_INLINE __m512i decode(int bits, bool trellis, const table *t, const uint8_t *const *row,
                                  size_t byte) {
    const __m512i own = load_packed(bits, row[0] + byte);
    if (!trellis) {
        return look_up(bits, t, cut_fields(bits, own), 0);
    }
    const __m512i low =
        xor3(own, load_packed(bits, row[-1] + byte), load_packed(bits, row[-3] + byte));
    return look_up_trellis(bits, t, cut_fields(bits, low),
                           cut_fields(bits, load_packed(bits, row[-2] + byte)), 0);
}

TARGET JLCM_INLINE void unpack_code(int bits, bool trellis, const jlcm_band *band, size_t column,
                                    size_t blocks, jlcm_tile *restrict tile) {
    for (size_t r = 0; r < JLCM_BAND; r++) {
        const table t = load_table(bits + trellis, band->codebooks[r]);
        size_t byte = column / 8 * (size_t)bits;
        for (size_t j = 0; j < blocks * JLCM_BLOCK; j += 64, byte += 8 * (size_t)bits) {
            _mm512_storeu_si512(&tile->weights[r][j],
                                decode(bits, trellis, &t, band->indices + r, byte));
        }
    }
}

TARGET static void unpack(const jlcm_band *band, size_t column, size_t blocks, jlcm_tile *tile) {
    JLCM_FOR_CODE(band, unpack_code, band, column, blocks, tile)
}

/* Eight vectors of sums, which hide the latency of vpdpbusd: `count` panels by 8 / count rows. */
TARGET JLCM_INLINE void multiply_panels(size_t count, const jlcm_tile *tile, size_t blocks,
                                        const jlcm_panel *panels, jlcm_sums *sums) {
    for (size_t first = 0; first < JLCM_BAND; first += 8 / count) {
        __m512 totals[8];
        JLCM_UNROLL
        for (size_t i = 0; i < 8; i++) {
            totals[i] = _mm512_loadu_ps(sums[i % count].values[first + i / count]);
        }
        for (size_t b = 0; b < blocks; b++) {
            __m512i sum[8];
            JLCM_UNROLL
            for (size_t i = 0; i < 8; i++) {
                sum[i] = _mm512_loadu_si512(panels[i % count].blocks[b].offsets);
            }
            JLCM_UNROLL
            for (size_t quad = 0; quad < JLCM_BLOCK / 4; quad++) {
                JLCM_UNROLL
                for (size_t i = 0; i < 8; i++) {
                    const int8_t *w = &tile->weights[first + i / count][b * JLCM_BLOCK + 4 * quad];
                    const __m512i x = _mm512_loadu_si512(panels[i % count].blocks[b].values[quad]);
                    sum[i] = _mm512_dpbusd_epi32(sum[i], _mm512_set1_epi32(jlcm_quad(w)), x);
                }
            }
            JLCM_UNROLL
            for (size_t i = 0; i < 8; i++) {
                const __m512 scales = _mm512_loadu_ps(panels[i % count].blocks[b].scales);
                totals[i] = _mm512_fmadd_ps(_mm512_cvtepi32_ps(sum[i]), scales, totals[i]);
            }
        }
        JLCM_UNROLL
        for (size_t i = 0; i < 8; i++) {
            _mm512_storeu_ps(sums[i % count].values[first + i / count], totals[i]);
        }
    }
}

TARGET static void multiply(const jlcm_tile *tile, size_t blocks, const jlcm_panel *panels,
                            size_t panel_count, jlcm_sums *sums) {
    size_t p = 0;
    for (; p + 2 <= panel_count; p += 2) {
        multiply_panels(2, tile, blocks, panels + p, sums + p);
    }
    if (p < panel_count) {
        multiply_panels(1, tile, blocks, panels + p, sums + p);
    }
}

const jlcm_isa jlcm_avx512 = {"avx512",
                              jlcm_x86_has_avx512,
                              jlcm_x86_quantise,
                              arrange,
                              dot,
                              unpack,
                              multiply,
                              jlcm_x86_store,
                              NULL};
#endif
