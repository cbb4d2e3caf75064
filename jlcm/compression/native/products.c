/* Products of float32 matrices through int16, of which AVX2 multiplies twice as many at once.
 * products.py calls it, on each thread of a team.
 *
 * Both operands are cut into tiles of 16 rows by at most DEPTH columns. Each row of a tile is
 * scaled to a length of LENGTH, so no dot product can leave int32 (Cauchy and Schwarz).
 */
#if defined(__x86_64__) && defined(__GNUC__)
#include <float.h>
#include <immintrin.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "export.h"

#define AVX2 __attribute__((target("avx2,fma")))
#define INLINE static inline __attribute__((always_inline)) AVX2
#define UNROLL _Pragma("GCC unroll 8")

enum { ROWS = 16, DEPTH = 320, LENGTH = 32700, STRIP = 6 };

typedef struct operand {
    const float *values;
    size_t rows, row_stride, column_stride;
} operand;

typedef struct tile {
    _Alignas(64) float scale[ROWS];
    int32_t pairs[DEPTH / 2][ROWS]; /* two columns in each */
} tile;

/* out += a * b^T. */
typedef struct product {
    operand a, b;
    size_t columns, out_stride;
    float *out;         /* [a.rows, b.rows] */
    void *scratch;      /* for all the tiles of `a` */
    atomic_size_t next; /* task, from 0 in each of the two steps */
} product;

static size_t least(size_t a, size_t b) {
    return a < b ? a : b;
}

static size_t pieces(size_t count, size_t size) {
    return (count + size - 1) / size;
}

static tile *tiles_of(const product *p) {
    return (tile *)(((uintptr_t)p->scratch + 63) & ~(uintptr_t)63);
}

/* Eight columns of eight rows, each column into the first lanes of a row of `to`. */
INLINE void transpose(const float *from, size_t stride, float *to) {
    UNROLL for (int half = 0; half < 8; half += 4) {
        __m256 r[4];
        UNROLL for (int i = 0; i < 4; i++) r[i] =
            _mm256_loadu2_m128(from + (i + 4) * stride + half, from + i * stride + half);
        __m256 a = _mm256_unpacklo_ps(r[0], r[1]), b = _mm256_unpacklo_ps(r[2], r[3]);
        __m256 c = _mm256_unpackhi_ps(r[0], r[1]), d = _mm256_unpackhi_ps(r[2], r[3]);
        _mm256_store_ps(to + half * ROWS, _mm256_shuffle_ps(a, b, 0x44));
        _mm256_store_ps(to + (half + 1) * ROWS, _mm256_shuffle_ps(a, b, 0xee));
        _mm256_store_ps(to + (half + 2) * ROWS, _mm256_shuffle_ps(c, d, 0x44));
        _mm256_store_ps(to + (half + 3) * ROWS, _mm256_shuffle_ps(c, d, 0xee));
    }
}

/* A tile's values by column, with zeros for the rows that are missing and after the last column. */
INLINE void gather(const operand *x, size_t row, size_t column, size_t depth, float (*to)[ROWS]) {
    const float *from = x->values + row * x->row_stride + column * x->column_stride;
    size_t rows = least(ROWS, x->rows - row), k = 0;
    if (rows == ROWS && x->row_stride == 1)
        for (; k < depth; k++)
            memcpy(to[k], from + k * x->column_stride, sizeof to[k]);
    else if (rows == ROWS && x->column_stride == 1)
        for (size_t half = 0; half < ROWS; half += 8)
            for (k = 0; k + 8 <= depth; k += 8)
                transpose(from + half * x->row_stride + k, x->row_stride, to[k] + half);
    memset(to[k], 0, (depth + 1 - k) * sizeof to[k]);
    for (; k < depth; k++)
        for (size_t i = 0; i < rows; i++)
            to[k][i] = from[i * x->row_stride + k * x->column_stride];
}

static AVX2 void pack(const operand *x, size_t row, size_t column, size_t depth, tile *to) {
    _Alignas(64) float values[DEPTH + 1][ROWS];
    gather(x, row, column, depth, values);
    for (size_t half = 0; half < ROWS; half += 8) {
        __m256 even = _mm256_set1_ps(DEPTH * FLT_MIN), odd = even; /* for squares that underflow */
        for (size_t k = 0; k < depth; k += 2) {
            __m256 a = _mm256_load_ps(values[k] + half), b = _mm256_load_ps(values[k + 1] + half);
            even = _mm256_fmadd_ps(a, a, even);
            odd = _mm256_fmadd_ps(b, b, odd);
        }
        __m256 length = _mm256_sqrt_ps(even + odd), factor = _mm256_set1_ps(LENGTH) / length;
        _mm256_store_ps(to->scale + half, length / _mm256_set1_ps(LENGTH));
        for (size_t k = 0; k < depth; k += 2) {
            __m256i low = _mm256_cvtps_epi32(_mm256_load_ps(values[k] + half) * factor);
            __m256i high = _mm256_cvtps_epi32(_mm256_load_ps(values[k + 1] + half) * factor);
            _mm256_store_si256((__m256i *)(to->pairs[k / 2] + half),
                               _mm256_blend_epi16(low, _mm256_slli_epi32(high, 16), 0xaa));
        }
    }
}

/* In assembly, or compilers reorder the sums and run out of registers. */
INLINE void accumulate(__m256i *sum, __m256i a, __m256i b) {
    __m256i term;
    __asm__("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+x"(*sum), "=&x"(term) : "x"(a), "x"(b));
}

/* Add to `out` the products of STRIP rows of `a`, from `first`, with the rows of one tile. */
static AVX2 void multiply_strip(const product *p, const tile *a, size_t first, const tile *b,
                                size_t depth, float *out, size_t width) {
    size_t height = least(STRIP, p->a.rows - first);
    const int32_t *pairs[STRIP];
    __m256i sums[STRIP][2];
    UNROLL for (size_t i = 0; i < STRIP; i++) {
        size_t row = first + least(i, height - 1);
        pairs[i] = a[row / ROWS].pairs[0] + row % ROWS;
        sums[i][0] = sums[i][1] = _mm256_setzero_si256();
        __builtin_prefetch(out + row * p->out_stride, 1);
    }
    for (size_t k = 0; k < pieces(depth, 2); k++) {
        __m256i left = _mm256_load_si256((const __m256i *)b->pairs[k]);
        __m256i right = _mm256_load_si256((const __m256i *)b->pairs[k] + 1);
        UNROLL for (size_t i = 0; i < STRIP; i++) {
            __m256i pair = _mm256_set1_epi32(pairs[i][k * ROWS]);
            accumulate(&sums[i][0], pair, left);
            accumulate(&sums[i][1], pair, right);
        }
    }
    _Alignas(32) float found[STRIP][ROWS];
    UNROLL for (size_t i = 0; i < STRIP; i++) {
        _mm256_store_ps(found[i], _mm256_cvtepi32_ps(sums[i][0]) * _mm256_load_ps(b->scale));
        _mm256_store_ps(found[i] + 8,
                        _mm256_cvtepi32_ps(sums[i][1]) * _mm256_load_ps(b->scale + 8));
    }
    for (size_t i = 0, row = first; i < height; i++, row++) {
        float scale = a[row / ROWS].scale[row % ROWS], *restrict to = out + row * p->out_stride;
        if (width == ROWS)
            for (size_t j = 0; j < ROWS; j++)
                to[j] += scale * found[i][j];
        else
            for (size_t j = 0; j < width; j++)
                to[j] += scale * found[i][j];
    }
}

EXPORT size_t jlcm_product_scratch(size_t rows, size_t columns) {
    return (pieces(rows, ROWS) * pieces(columns, DEPTH) + 1) * sizeof(tile);
}

/* The first step. A task is a tile of `a`. */
EXPORT void jlcm_product_pack(product *p) {
    size_t height = pieces(p->a.rows, ROWS), task;
    while ((task = atomic_fetch_add(&p->next, 1)) < height * pieces(p->columns, DEPTH)) {
        size_t column = task / height * DEPTH;
        pack(&p->a, task % height * ROWS, column, least(DEPTH, p->columns - column),
             tiles_of(p) + task);
    }
}

/* The second step, which adds to `out`. A task is a few tiles' rows of `b`. */
EXPORT void jlcm_product_multiply(product *p) {
    enum { TILES = 4 };
    tile b[TILES];
    size_t height = pieces(p->a.rows, ROWS), start;
    while ((start = atomic_fetch_add(&p->next, TILES * ROWS)) < p->b.rows) {
        size_t count = least(TILES, pieces(p->b.rows - start, ROWS));
        for (size_t column = 0; column < p->columns; column += DEPTH) {
            size_t depth = least(DEPTH, p->columns - column);
            const tile *a = tiles_of(p) + column / DEPTH * height;
            for (size_t t = 0; t < count; t++)
                pack(&p->b, start + t * ROWS, column, depth, b + t);
            for (size_t first = 0; first < p->a.rows; first += STRIP)
                for (size_t t = 0, row = start; t < count; t++, row += ROWS)
                    multiply_strip(p, a, first, b + t, depth, p->out + row,
                                   least(ROWS, p->b.rows - row));
        }
    }
}
#else
typedef int jlcm_no_products; /* A file may not be empty. */
#endif
