#include "bands.h"

enum { PANEL_BUDGET = 2 << 20 /* bytes; very long rows get fewer panels */ };

static size_t last_rows_size(size_t columns) {
    return jlcm_ceil_div(columns + 2 * JLCM_SLACK, JLCM_ALIGNMENT) * JLCM_ALIGNMENT;
}

/* The last rows, and then a row of zeros. */
size_t jlcm_matrix_size(size_t columns) {
    return 2 * last_rows_size(columns);
}

jlcm_matrix jlcm_open_matrix(const jlcm_palette *palette, size_t columns, uint8_t *last_rows) {
    const size_t row_bytes = jlcm_row_bytes(columns, palette->bits);
    const size_t copied = jlcm_min(jlcm_ceil_div(JLCM_SLACK, row_bytes), palette->rows);
    const size_t in_place = palette->rows - copied;
    memcpy(last_rows, palette->indices + in_place * row_bytes, copied * row_bytes);
    memset(last_rows + copied * row_bytes, 0, JLCM_SLACK);
    uint8_t *zeros = last_rows + last_rows_size(columns);
    if (palette->trellis) {
        memset(zeros, 0, row_bytes + JLCM_SLACK);
    }
    const size_t bands = jlcm_ceil_div(palette->rows, JLCM_BAND);
    return (jlcm_matrix){palette, columns, row_bytes, bands, in_place, last_rows, zeros};
}

static const uint8_t *find_row(const jlcm_matrix *m, size_t row) {
    return row < m->rows_in_place ? m->palette->indices + row * m->row_bytes
                                  : m->last_rows + (row - m->rows_in_place) * m->row_bytes;
}

/* The rows of the band that starts at `first`, after those above it. */
static void find_rows(const jlcm_matrix *m, size_t first, const uint8_t **restrict found) {
    for (size_t up = JLCM_HISTORY; up > 0; up--) {
        *found++ = first < up ? m->zeros : find_row(m, first - up);
    }
    const size_t end = first + JLCM_BAND;
    size_t row = first;
    for (; row < jlcm_min(end, m->rows_in_place); row++) {
        *found++ = m->palette->indices + row * m->row_bytes;
    }
    for (; row < end; row++) {
        *found++ = find_row(m, jlcm_min(row, m->palette->rows - 1));
    }
}

void jlcm_open_band(const jlcm_matrix *m, size_t first, jlcm_scaled_band *restrict opened) {
    jlcm_band *band = &opened->band;
    float *scales = opened->scales;
    find_rows(m, first, opened->rows);
    const jlcm_palette *palette = m->palette;
    const size_t rows = jlcm_min(palette->rows - first, JLCM_BAND);
    size_t group = first / palette->group_rows, skipped = first % palette->group_rows;
    for (size_t r = 0; r < rows; group++, skipped = 0) {
        const size_t end = r + jlcm_min(palette->group_rows - skipped, rows - r);
        const float scale = jlcm_half(palette->row_scale, group) * (1.0f / 128);
        for (; r < end; r++) {
            band->codebooks[r] = palette->codebook + jlcm_codebook_start(palette, group);
            scales[r] = scale;
        }
    }
    if (palette->row_scale_count == palette->rows) {
        for (size_t r = 0; r < rows; r++) {
            scales[r] = jlcm_half(palette->row_scale, first + r) * (1.0f / 128);
        }
    }

    for (size_t r = rows; r < JLCM_BAND; r++) {
        band->codebooks[r] = band->codebooks[rows - 1];
    }
    band->indices = opened->rows + JLCM_HISTORY;
    band->rows = rows;
    band->columns = m->columns;
    band->row_bytes = m->row_bytes;
    band->bits = palette->bits;
    band->trellis = palette->trellis;
}

/* The CPU cannot foresee a tile's strided reads, so each span fetches its share of the next band.
 */
JLCM_INLINE void prefetch_next_band(const jlcm_band *band, size_t column) {
    const size_t start = JLCM_BAND * (band->row_bytes + jlcm_row_bytes(column, band->bits));
    jlcm_prefetch_range(band->indices[0], start, JLCM_BAND * jlcm_row_bytes(JLCM_SPAN, band->bits));
}

size_t jlcm_count_panels(size_t tokens, size_t spans) {
    const size_t fit = jlcm_min(PANEL_BUDGET / (spans * sizeof(jlcm_panel)), JLCM_MAX_PANELS);
    return jlcm_min(jlcm_ceil_div(tokens, JLCM_PANEL), fit ? fit : 1);
}

void jlcm_multiply_band(const jlcm_isa *isa, const jlcm_band *band, const jlcm_panel *panels,
                        size_t count, jlcm_sums *sums) {
    _Alignas(JLCM_ALIGNMENT) jlcm_tile tile;
    memset(sums, 0, count * sizeof *sums);
    for (size_t column = 0; column < band->columns; column += JLCM_SPAN, panels += count) {
        const size_t blocks = jlcm_span_blocks(band->columns, column);
        isa->unpack(band, column, blocks, &tile);
        prefetch_next_band(band, column);
        isa->multiply(&tile, blocks, panels, count, sums);
    }
}
