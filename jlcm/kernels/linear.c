/* The driver: lays out the scratch, goes through the tokens in batches and shares out the rows. */
#include "activations.h"
#include "check.h"

enum {
    ALIGNMENT = 64,
    FEW_TOKENS = 8,         /* up to here, decoding again for each token beats a part-empty panel */
    MAX_PANELS = 8,         /* in one batch */
    PANEL_BUDGET = 2 << 20, /* bytes; very long rows get fewer panels */
    TASKS_PER_THREAD = 4,   /* lets fast cores take over from slow ones */
    LONG_TASK = 16, /* in TASK_WEIGHTS; shorter ones lose more to a cold start than they gain */
    TASK_WEIGHTS = 1 << 16 /* the least work, in weights times tokens, that is worth a task */
};

/* A palette as the kernels see it. They read up to JLCM_SLACK bytes past a row, so the last rows
 * come from a padded copy. */
typedef struct matrix {
    const jlcm_palette *palette;
    size_t row_bytes;
    size_t rows_in_place;
    const uint8_t *last_rows;
    const uint8_t *zeros; /* what lies above the first row of a trellis */
    size_t bands;
    uint8_t *arranged; /* this batch's tokens, ordered for this palette's width */
} matrix;

typedef struct job {
    const jlcm_isa *isa;
    const jlcm_input *input;
    matrix matrices[JLCM_MAX_PALETTES];
    size_t matrix_count, bands, spans;
    void *activations;
    /* The current batch. With no panels, it takes the one-token path. */
    size_t first_token, tokens, panels, tasks;
} job;

static size_t last_rows_size(size_t columns) {
    return jlcm_ceil_div(columns + 2 * JLCM_SLACK, ALIGNMENT) * ALIGNMENT;
}

/* Each palette has its last rows, and then a row of zeros. */
static size_t copies_size(size_t columns) {
    return 2 * last_rows_size(columns);
}

static size_t arranged_size(size_t spans) {
    return spans * JLCM_SPAN * JLCM_ARRANGED;
}

static size_t batch_panels(size_t tokens, size_t spans) {
    const size_t fit = jlcm_min(PANEL_BUDGET / (spans * sizeof(jlcm_panel)), MAX_PANELS);
    return tokens <= FEW_TOKENS ? 0 : jlcm_min(jlcm_ceil_div(tokens, JLCM_PANEL), fit ? fit : 1);
}

size_t jlcm_scratch_size(size_t tokens, size_t columns) {
    if (columns == 0 || columns > JLCM_MAX_COLUMNS) {
        return 0;
    }
    const size_t spans = jlcm_ceil_div(columns, JLCM_SPAN);
    const size_t few = JLCM_MAX_PALETTES * jlcm_min(tokens, FEW_TOKENS) * arranged_size(spans);
    const size_t many = batch_panels(tokens, spans) * spans * sizeof(jlcm_panel);
    return ALIGNMENT + JLCM_MAX_PALETTES * copies_size(columns) + (few > many ? few : many);
}

static matrix open_matrix(const jlcm_palette *palette, size_t columns, uint8_t *last_rows) {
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
    return (matrix){palette, row_bytes, in_place, last_rows, zeros, bands, NULL};
}

static const uint8_t *find_row(const matrix *m, size_t row) {
    return row < m->rows_in_place ? m->palette->indices + row * m->row_bytes
                                  : m->last_rows + (row - m->rows_in_place) * m->row_bytes;
}

/* The rows of the band that starts at `first`, after those above it. */
static void find_rows(const matrix *m, size_t first, const uint8_t **restrict found) {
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

/* Describe the band that starts at `first`, and give the factor for each of its rows' sums. */
static void open_band(const matrix *m, size_t first, jlcm_band *restrict band,
                      float *restrict scales) {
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
    band->rows = rows;
    band->row_bytes = m->row_bytes;
    band->bits = palette->bits;
    band->trellis = palette->trellis;
}

static void band_by_token(const job *j, const matrix *m, const jlcm_band *band, const float *scales,
                          float *output) {
    for (size_t t = 0; t < j->tokens; t++) {
        float sums[JLCM_BAND];
        j->isa->dot(band, m->arranged + t * arranged_size(j->spans), sums);
        for (size_t r = 0; r < band->rows; r++) {
            output[t * m->palette->output_stride + r] = sums[r] * scales[r];
        }
    }
}

/* The CPU cannot foresee a tile's strided reads, so each span fetches its share of the next band.
 */
JLCM_INLINE void prefetch_next_band(const jlcm_band *band, size_t column) {
    const size_t start = JLCM_BAND * (band->row_bytes + jlcm_row_bytes(column, band->bits));
    jlcm_prefetch_range(band->indices[0], start, JLCM_BAND * jlcm_row_bytes(JLCM_SPAN, band->bits));
}

static void band_by_tile(const job *j, const matrix *m, const jlcm_band *band, const float *scales,
                         float *output) {
    _Alignas(ALIGNMENT) jlcm_tile tile;
    _Alignas(ALIGNMENT) jlcm_sums sums[MAX_PANELS];
    memset(sums, 0, j->panels * sizeof *sums);
    const jlcm_panel *panels = j->activations;
    for (size_t column = 0; column < band->columns; column += JLCM_SPAN, panels += j->panels) {
        const size_t blocks = jlcm_span_blocks(band->columns, column);
        j->isa->unpack(band, column, blocks, &tile);
        prefetch_next_band(band, column);
        j->isa->multiply(&tile, blocks, panels, j->panels, sums);
    }
    const size_t stride = m->palette->output_stride;
    const size_t whole = band->rows == JLCM_BAND ? j->tokens / JLCM_PANEL : 0;
    for (size_t p = 0; p < whole; p++) {
        j->isa->store(&sums[p], scales, output + p * JLCM_PANEL * stride, stride);
    }
    for (size_t t = whole * JLCM_PANEL; t < j->tokens; t++) {
        for (size_t r = 0; r < band->rows; r++) {
            output[t * stride + r] = sums[t / JLCM_PANEL].values[r][t % JLCM_PANEL] * scales[r];
        }
    }
}

/* The kernels prefetch only indices, and none of those that a task or a matrix starts with. */
JLCM_INLINE void prefetch_for_band(const matrix *m, size_t first, bool starting) {
    const jlcm_palette *palette = m->palette;
    if (starting) {
        jlcm_prefetch_range(palette->indices, first * m->row_bytes, JLCM_AHEAD);
    }
    const size_t row = first + 2 * JLCM_BAND, group = row / palette->group_rows;
    jlcm_prefetch(palette->codebook, jlcm_codebook_start(palette, group));
    jlcm_prefetch(palette->row_scale,
                  2 * (palette->row_scale_count == palette->rows ? row : group));
}

/* The bands of all palettes are numbered in one sequence, and a task takes a stretch of it. */
static void compute_task(void *arg, size_t task) {
    const job *j = arg;
    const size_t share = j->bands / j->tasks, extra = j->bands % j->tasks;
    size_t index = task * share + jlcm_min(task, extra);
    const matrix *m = j->matrices;
    for (size_t done = 0; done < share + (task < extra); done++, index++) {
        for (; index >= m->bands; m++) {
            index -= m->bands;
        }
        prefetch_for_band(m, index * JLCM_BAND, done == 0 || index == 0);
        const uint8_t *rows[JLCM_HISTORY + JLCM_BAND];
        find_rows(m, index * JLCM_BAND, rows);
        jlcm_band band;
        float scales[JLCM_BAND];
        band.indices = rows + JLCM_HISTORY;
        band.columns = j->input->columns;
        open_band(m, index * JLCM_BAND, &band, scales);
        float *output =
            m->palette->output + j->first_token * m->palette->output_stride + index * JLCM_BAND;
        (j->panels ? band_by_tile : band_by_token)(j, m, &band, scales, output);
    }
}

/* Panels are stored span by span, the order in which a band reads them. */
static void panel_task(void *arg, size_t panel) {
    const job *j = arg;
    jlcm_panel *panels = j->activations;
    for (size_t span = 0; span < j->spans; span++) {
        jlcm_quantise_panel(j->isa, j->input, j->first_token + panel * JLCM_PANEL, span * JLCM_SPAN,
                            &panels[span * j->panels + panel]);
    }
}

/* Quantise each token once, and arrange it once for each run of palettes of the same width. */
static void arrange_tokens(job *j) {
    const size_t size = arranged_size(j->spans);
    int widths[JLCM_MAX_PALETTES];
    size_t count = 0;
    for (matrix *m = j->matrices; m < j->matrices + j->matrix_count; m++) {
        if (count == 0 || widths[count - 1] != m->palette->bits) {
            widths[count++] = m->palette->bits;
        }
        m->arranged = (uint8_t *)j->activations + (count - 1) * j->tokens * size;
    }
    for (size_t t = 0; t < j->tokens; t++) {
        void *next[JLCM_MAX_PALETTES];
        for (size_t w = 0; w < count; w++) {
            next[w] = (uint8_t *)j->activations + (w * j->tokens + t) * size;
        }
        for (size_t column = 0; column < j->input->columns; column += JLCM_SPAN) {
            _Alignas(ALIGNMENT) jlcm_span span;
            jlcm_quantise_span(j->isa, j->input, j->first_token + t, column, &span);
            for (size_t w = 0; w < count; w++) {
                next[w] = j->isa->arrange(&span, widths[w], next[w]);
            }
        }
    }
}

static size_t count_tasks(const job *j, const jlcm_pool *pool) {
    if (!pool || !pool->parallel_for || pool->threads < 2) {
        return 1;
    }
    const size_t threads = jlcm_min(pool->threads, j->bands);
    const size_t worthwhile =
        j->bands / jlcm_ceil_div(TASK_WEIGHTS / JLCM_BAND, j->input->columns * j->tokens);
    if (worthwhile <= threads) {
        return worthwhile ? worthwhile : 1;
    }
    return threads * jlcm_min(jlcm_ceil_div(worthwhile / threads, LONG_TASK), TASKS_PER_THREAD);
}

static void run(job *j, const jlcm_pool *pool, size_t count, jlcm_task task) {
    if (j->tasks > 1 && count > 1) {
        pool->parallel_for(pool->context, count, task, j);
        return;
    }
    for (size_t index = 0; index < count; index++) {
        task(j, index);
    }
}

/* One thread reads these while the others wait, so their cache misses had better overlap. */
JLCM_INLINE void prefetch_for_call(const jlcm_input *input, const jlcm_palette *palettes,
                                   size_t count) {
    for (const jlcm_palette *p = palettes; p < palettes + count; p++) {
        const size_t row_bytes = jlcm_row_bytes(input->columns, p->bits);
        jlcm_prefetch_range(p->indices, p->indices_count - row_bytes, row_bytes);
    }
    jlcm_prefetch_range(input->column_scale, 0, 2 * input->column_scale_count);
}

jlcm_status jlcm_linear(const jlcm_input *input, const jlcm_palette *palettes, size_t palette_count,
                        void *scratch, size_t scratch_size, const jlcm_pool *pool) {
    const jlcm_status status = jlcm_check(input, palettes, palette_count);
    if (status != JLCM_OK || input->tokens == 0) {
        return status;
    }
    if (scratch_size < jlcm_scratch_size(input->tokens, input->columns)) {
        return JLCM_BAD_SCRATCH_SIZE;
    }
    if (!scratch) {
        return JLCM_NULL_POINTER;
    }

    prefetch_for_call(input, palettes, palette_count);
    job j = {.isa = jlcm_current_isa(),
             .input = input,
             .matrix_count = palette_count,
             .spans = jlcm_ceil_div(input->columns, JLCM_SPAN)};
    uint8_t *unused = (uint8_t *)scratch + (ALIGNMENT - (uintptr_t)scratch % ALIGNMENT);
    for (size_t p = 0; p < palette_count; p++, unused += copies_size(input->columns)) {
        j.matrices[p] = open_matrix(&palettes[p], input->columns, unused);
        j.bands += j.matrices[p].bands;
    }
    j.activations = unused;

    for (; j.first_token < input->tokens; j.first_token += j.tokens) {
        const size_t left = input->tokens - j.first_token;
        j.panels = j.isa->multiply ? batch_panels(left, j.spans) : 0;
        j.tokens = jlcm_min(left, j.panels ? j.panels * JLCM_PANEL : FEW_TOKENS);
        j.tasks = count_tasks(&j, pool);
        if (j.panels) {
            run(&j, pool, j.panels, panel_task);
        } else {
            arrange_tokens(&j);
        }
        run(&j, pool, j.tasks, compute_task);
    }
    return JLCM_OK;
}
