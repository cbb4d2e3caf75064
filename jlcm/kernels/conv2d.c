/* A convolution is a linear layer whose tokens are the output pixels.
 *
 * Each input pixel is rounded once, into a grid with the padding in place. With a stride, there is
 * a grid for each phase, which holds every stride-th pixel. Tokens are numbered as the cells of a
 * grid are, so a tap is a fixed distance in one grid, and panels are made by plain copies. The
 * tokens past the end of each output line are computed too, and dropped.
 */
#include "activations.h"
#include "bands.h"
#include "check.h"
#include "jlcm_conv2d.h"
#include "tasks.h"

enum {
    MAX_SIZE = 1 << 28, /* of anything along an axis, so that sums of a few fit 32 bits */
    MAX_TASKS = 16,     /* each has panels of its own */
    /* A panel block is this many lines, each with four bytes for each token. A grid has as many for
     * each block of channels, with four bytes for each cell. */
    LINE_BYTES = 4 * JLCM_PANEL,
    LINES = sizeof(jlcm_panel_block) / LINE_BYTES
};

/* Sizes that follow from the input's shape. Pairs are down, and across. */
typedef struct plan {
    size_t outputs[2], phases[2];
    size_t pitch;  /* cells from one line of a grid to the next */
    size_t cells;  /* of a grid: whole panels, with room for the last to read past the end */
    size_t blocks; /* of channels */
    size_t tokens, columns, spans;
    size_t batch_panels; /* the most that a task takes at a time */
    size_t threads, grids_size, panels_size, scratch_size;
} plan;

typedef struct job {
    const jlcm_isa *isa;
    const jlcm_images *input;
    plan plan;
    jlcm_matrix matrix;
    size_t tasks;
    uint8_t *grids, *panels;
    const float *x; /* the current image */
    float *y;
    jlcm_ending ending; /* with the current image's addend */
} job;

/* SIZE_MAX stands for too many. */
static size_t product(size_t a, size_t b) {
    return b && a > SIZE_MAX / b ? SIZE_MAX : a * b;
}

/* From the first tap to the last. */
static size_t reach(const jlcm_axis *axis) {
    return product(axis->taps - 1, axis->dilation);
}

size_t jlcm_axis_outputs(const jlcm_axis *axis) {
    const size_t sizes[] = {axis->size - 1,     axis->taps - 1, axis->stride - 1,
                            axis->dilation - 1, axis->padding,  reach(axis)};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        if (sizes[i] >= MAX_SIZE) {
            return 0;
        }
    }
    const size_t padded = axis->size + 2 * axis->padding;
    return padded > reach(axis) ? (padded - reach(axis) - 1) / axis->stride + 1 : 0;
}

/* Its scratch size is 0 if the shapes are invalid. */
static plan make_plan(const jlcm_images *input, const jlcm_pool *pool) {
    plan p = {.columns = input->channels};
    size_t extents[2];
    for (size_t a = 0; a < 2; a++) {
        const jlcm_axis *axis = &input->axes[a];
        if (!(p.outputs[a] = jlcm_axis_outputs(axis))) {
            return p;
        }
        p.phases[a] = jlcm_min(axis->stride, reach(axis) + 1);
        extents[a] = p.outputs[a] + reach(axis) / axis->stride;
        p.columns = product(p.columns, axis->taps);
    }
    const size_t area = product(extents[0], extents[1]);
    if (p.columns == 0 || p.columns > JLCM_MAX_COLUMNS || area > SIZE_MAX / 2 ||
        (p.columns != input->channels && input->channels % JLCM_BLOCK != 0)) {
        return p;
    }
    p.pitch = extents[1];
    p.cells = jlcm_ceil_div(area + JLCM_PANEL - 1, JLCM_PANEL) * JLCM_PANEL;
    p.blocks = jlcm_ceil_div(input->channels, JLCM_BLOCK);
    p.tokens = (p.outputs[0] - 1) * p.pitch + p.outputs[1];
    p.spans = jlcm_ceil_div(p.columns, JLCM_SPAN);
    p.batch_panels = jlcm_count_panels(p.tokens, p.spans);
    p.threads =
        pool && pool->parallel_for && pool->threads ? jlcm_min(pool->threads, MAX_TASKS) : 1;
    p.grids_size =
        product(product(p.phases[0], p.phases[1]), product(p.blocks * LINES * 4, p.cells));
    p.panels_size = p.batch_panels * p.spans * sizeof(jlcm_panel);
    if (p.grids_size <= SIZE_MAX / 2) {
        p.scratch_size =
            JLCM_ALIGNMENT + jlcm_matrix_size(p.columns) + p.grids_size + p.threads * p.panels_size;
    }
    return p;
}

size_t jlcm_conv2d_scratch_size(const jlcm_images *input, const jlcm_pool *pool) {
    return input ? make_plan(input, pool).scratch_size : 0;
}

/* Where a cell lies in the first line of a block of a grid. */
static uint8_t *find_cell(const job *j, size_t grid, size_t block, size_t cell) {
    return j->grids + 4 * ((grid * j->plan.blocks + block) * LINES * j->plan.cells + cell);
}

/* The pixel in each cell of a panel, or SIZE_MAX in the padding. Returns whether they are adjacent.
 */
static bool find_pixels(const job *j, size_t grid, size_t cell, size_t pixels[JLCM_PANEL]) {
    const jlcm_axis *down = &j->input->axes[0], *across = &j->input->axes[1];
    const size_t phase_y = grid / j->plan.phases[1], phase_x = grid % j->plan.phases[1];
    size_t line = cell / j->plan.pitch, column = cell % j->plan.pitch;
    bool adjacent = true;
    for (size_t lane = 0; lane < JLCM_PANEL; lane++) {
        /* Before the image, these wrap around to beyond it. */
        const uint64_t y = (uint64_t)line * down->stride + phase_y - down->padding;
        const uint64_t x = (uint64_t)column * across->stride + phase_x - across->padding;
        const bool inside = y < down->size && x < across->size;
        pixels[lane] = inside ? (size_t)(y * across->size + x) : SIZE_MAX;
        adjacent = adjacent && inside && pixels[lane] == pixels[0] + lane;
        if (++column == j->plan.pitch) {
            column = 0;
            line++;
        }
    }
    return adjacent;
}

/* Write `count` channels of a panel's pixels as tokens of that many columns. A panel's sums
 * have the shape of a band of channels, so what stores those transposes these. */
JLCM_INLINE void gather_tokens(const job *j, const size_t *pixels, bool adjacent, size_t first,
                               size_t count, float *tokens) {
    const size_t area = j->input->axes[0].size * j->input->axes[1].size;
    /* The CPU cannot follow as many streams as there are channels. */
    const size_t ahead = sizeof(float) * pixels[JLCM_PANEL / 2] + 2 * LINE_BYTES;
    float ones[JLCM_BAND];
    for (size_t r = 0; r < JLCM_BAND; r++) {
        ones[r] = 1;
    }
    for (size_t start = 0; start < count; start += JLCM_BAND) {
        _Alignas(JLCM_ALIGNMENT) jlcm_sums by_channel;
        const size_t rows = jlcm_min(count - start, JLCM_BAND);
        for (size_t r = 0; r < rows; r++) {
            const float *channel = j->x + (first + start + r) * area;
            jlcm_prefetch(channel, ahead);
            if (adjacent) {
                memcpy(by_channel.values[r], channel + pixels[0], LINE_BYTES);
                continue;
            }
            for (size_t lane = 0; lane < JLCM_PANEL; lane++) {
                by_channel.values[r][lane] = pixels[lane] == SIZE_MAX ? 0 : channel[pixels[lane]];
            }
        }
        if (rows == JLCM_BAND) {
            j->isa->store(&by_channel, ones, tokens + start, count);
            continue;
        }
        for (size_t i = 0; i < rows * JLCM_PANEL; i++) {
            tokens[i % JLCM_PANEL * count + start + i / JLCM_PANEL] =
                by_channel.values[i / JLCM_PANEL][i % JLCM_PANEL];
        }
    }
}

/* Round one span of channels of one panel of cells. */
JLCM_INLINE void fill_cells(const job *j, size_t grid, size_t first, size_t cell) {
    const jlcm_images *images = j->input;
    const size_t count = jlcm_min(images->channels - first, JLCM_SPAN);
    size_t pixels[JLCM_PANEL];
    const bool adjacent = find_pixels(j, grid, cell, pixels);
    _Alignas(JLCM_ALIGNMENT) float tokens[JLCM_PANEL * JLCM_SPAN];
    gather_tokens(j, pixels, adjacent, first, count, tokens);

    jlcm_input input = {tokens, JLCM_PANEL * count, JLCM_PANEL, count, NULL, 0, images->mix};
    if (images->column_scale_count) {
        input.column_scale = (const uint8_t *)images->column_scale + 2 * first;
        input.column_scale_count = count;
    }
    _Alignas(JLCM_ALIGNMENT) jlcm_panel panel;
    jlcm_quantise_panel(j->isa, &input, 0, 0, &panel);
    for (size_t b = 0; b * JLCM_BLOCK < count; b++) {
        uint8_t *cells = find_cell(j, grid, first / JLCM_BLOCK + b, cell);
        for (size_t line = 0; line < LINES; line++) {
            jlcm_prefetch(cells, 4 * line * j->plan.cells + 2 * LINE_BYTES);
            memcpy(cells + 4 * line * j->plan.cells,
                   (uint8_t *)&panel.blocks[b] + line * LINE_BYTES, LINE_BYTES);
        }
    }
}

JLCM_INLINE void fill_grids(void *arg, size_t task) {
    const job *j = arg;
    const size_t panels = j->plan.cells / JLCM_PANEL;
    const size_t start = jlcm_stretch(panels, j->tasks, task),
                 end = jlcm_stretch(panels, j->tasks, task + 1);
    for (size_t grid = 0; grid < j->plan.phases[0] * j->plan.phases[1]; grid++) {
        for (size_t first = 0; first < j->input->channels; first += JLCM_SPAN) {
            for (size_t panel = start; panel < end; panel++) {
                fill_cells(j, grid, first, panel * JLCM_PANEL);
            }
        }
    }
}

/* Copy what `count` panels of tokens read, in the order of the palette's columns. */
JLCM_INLINE void fill_panels(const job *j, size_t token, size_t count, jlcm_panel *panels) {
    const jlcm_axis *down = &j->input->axes[0], *across = &j->input->axes[1];
    for (size_t tap = 0, block = 0; tap < down->taps * across->taps; tap++) {
        const size_t y = tap / across->taps * down->dilation,
                     x = tap % across->taps * across->dilation;
        const size_t grid = y % down->stride * j->plan.phases[1] + x % across->stride;
        const size_t cell = token + y / down->stride * j->plan.pitch + x / across->stride;
        for (size_t b = 0; b < j->plan.blocks; b++, block++) {
            const uint8_t *cells = find_cell(j, grid, b, cell);
            for (size_t p = 0; p < count; p++, cells += LINE_BYTES) {
                jlcm_panel_block *copy =
                    &panels[block / JLCM_SPAN_BLOCKS * count + p].blocks[block % JLCM_SPAN_BLOCKS];
                for (size_t line = 0; line < LINES; line++) {
                    memcpy((uint8_t *)copy + line * LINE_BYTES, cells + 4 * line * j->plan.cells,
                           LINE_BYTES);
                }
                if (j->isa->reorder) {
                    j->isa->reorder(copy);
                }
            }
        }
    }
}

/* A NaN passes through, as it would through a ReLU of its own. */
JLCM_INLINE float clamp(float y, float low, float high) {
    const float raised = y < low ? low : y;
    return raised > high ? high : raised;
}

/* Write `count` outputs from `at` on. */
JLCM_INLINE void write_run(const job *j, const float *restrict scaled, size_t at, size_t count) {
    const float low = j->ending.low, high = j->ending.high, *addend = j->ending.addend;
    float *restrict y = j->y + at;
    if (j->ending.addend_count) {
        for (size_t i = 0; i < count; i++) {
            y[i] = clamp(scaled[i] + addend[at + i], low, high);
        }
        return;
    }
    for (size_t i = 0; i < count; i++) {
        y[i] = clamp(scaled[i], low, high);
    }
}

/* Write the outputs among `count` panels of tokens, for the band that starts at channel `row`. */
JLCM_INLINE void write_band(const job *j, const jlcm_scaled_band *opened, const jlcm_sums *sums,
                            size_t token, size_t count, size_t row) {
    const plan *p = &j->plan;
    const size_t area = p->outputs[0] * p->outputs[1];
    /* With nothing between its lines, the whole output is one line. */
    const size_t width = p->pitch == p->outputs[1] ? area : p->outputs[1];
    const size_t pitch = p->pitch == p->outputs[1] ? area : p->pitch;
    const size_t end = jlcm_min(token + count * JLCM_PANEL, p->tokens), top = token / pitch;
    for (size_t r = 0; r < opened->band.rows; r++, row++) {
        const size_t ahead = sizeof(float) * ((row + 4) * area + top * width + token - top * pitch);
        jlcm_prefetch_range(j->y, ahead, count * LINE_BYTES);
        if (j->ending.addend_count) {
            jlcm_prefetch_range(j->ending.addend, ahead, count * LINE_BYTES);
        }
        const float scale = opened->scales[r],
                    bias = j->ending.bias_count ? j->ending.bias[row] : 0;
        _Alignas(JLCM_ALIGNMENT) float scaled[JLCM_MAX_PANELS * JLCM_PANEL];
        for (size_t panel = 0; panel < count; panel++) {
            for (size_t lane = 0; lane < JLCM_PANEL; lane++) {
                scaled[panel * JLCM_PANEL + lane] = sums[panel].values[r][lane] * scale + bias;
            }
        }
        for (size_t line = top; line * pitch < end; line++) {
            const size_t start = line * pitch, from = start > token ? start : token,
                         to = jlcm_min(start + width, end);
            if (from < to) {
                write_run(j, scaled + (from - token), row * area + line * width + (from - start),
                          to - from);
            }
        }
    }
}

/* Each band of each batch of panels is numbered in one sequence, and a task takes a stretch of it.
 */
JLCM_INLINE void compute_bands(void *arg, size_t task) {
    const job *j = arg;
    const plan *p = &j->plan;
    jlcm_panel *panels = (void *)(j->panels + task * p->panels_size);
    const size_t total = jlcm_ceil_div(p->tokens, JLCM_PANEL), bands = j->matrix.bands;
    const size_t batches = jlcm_ceil_div(total, p->batch_panels);
    const size_t start = jlcm_stretch(batches * bands, j->tasks, task);
    for (size_t i = start; i < jlcm_stretch(batches * bands, j->tasks, task + 1); i++) {
        const size_t first = jlcm_stretch(total, batches, i / bands), row = i % bands * JLCM_BAND;
        const size_t count = jlcm_stretch(total, batches, i / bands + 1) - first;
        if (i == start || row == 0) {
            fill_panels(j, first * JLCM_PANEL, count, panels);
        }
        jlcm_scaled_band opened;
        jlcm_open_band(&j->matrix, row, &opened);
        _Alignas(JLCM_ALIGNMENT) jlcm_sums sums[JLCM_MAX_PANELS];
        jlcm_multiply_band(j->isa, &opened.band, panels, count, sums);
        write_band(j, &opened, sums, first * JLCM_PANEL, count, row);
    }
}

JLCM_VECTOR_TASK(grid_task, fill_grids)
JLCM_VECTOR_TASK(compute_task, compute_bands)

static jlcm_status check(const jlcm_images *input, const plan *p, const jlcm_palette *palette,
                         const jlcm_ending *ending) {
    if (p->scratch_size == 0) {
        return JLCM_BAD_IMAGE_SHAPE;
    }
    const jlcm_input nothing = {.columns = p->columns};
    const jlcm_status status = jlcm_check(&nothing, palette, 1);
    if (status != JLCM_OK) {
        return status;
    }
    const size_t area = product(input->axes[0].size, input->axes[1].size);
    if (product(input->images, product(input->channels, area)) > input->values_count) {
        return JLCM_BAD_INPUT_SIZE;
    }
    if (input->column_scale_count != 0 && input->column_scale_count != input->channels) {
        return JLCM_BAD_COLUMN_SCALE_SIZE;
    }
    const size_t outputs =
        product(input->images, product(palette->rows, p->outputs[0] * p->outputs[1]));
    if (outputs > palette->output_count) {
        return JLCM_BAD_OUTPUT_SIZE;
    }
    if ((ending->bias_count != 0 && ending->bias_count != palette->rows) ||
        (ending->addend_count != 0 && ending->addend_count != outputs)) {
        return JLCM_BAD_ENDING_SIZE;
    }
    const bool missing = (input->images && !(input->values && palette->output)) ||
                         (input->column_scale_count && !input->column_scale) ||
                         (ending->bias_count && !ending->bias) ||
                         (ending->addend_count && !ending->addend);
    return missing ? JLCM_NULL_POINTER : JLCM_OK;
}

jlcm_status jlcm_conv2d(const jlcm_images *input, const jlcm_palette *palette,
                        const jlcm_ending *ending, void *scratch, size_t scratch_size,
                        const jlcm_pool *pool) {
    if (!input) {
        return JLCM_NULL_POINTER;
    }
    job j = {.isa = jlcm_current_isa(), .input = input, .plan = make_plan(input, pool)};
    j.ending = ending ? *ending : (jlcm_ending){.low = -INFINITY, .high = INFINITY};
    const plan *p = &j.plan;
    const jlcm_status status = check(input, p, palette, &j.ending);
    if (status != JLCM_OK || input->images == 0) {
        return status;
    }
    if (scratch_size < p->scratch_size || !scratch) {
        return scratch ? JLCM_BAD_SCRATCH_SIZE : JLCM_NULL_POINTER;
    }
    j.grids = jlcm_align(scratch);
    j.panels = j.grids + p->grids_size;
    j.matrix = jlcm_open_matrix(palette, p->columns, j.panels + p->threads * p->panels_size);
    const size_t worthwhile =
        product(product(p->tokens, p->columns), palette->rows) / JLCM_TASK_WEIGHTS;
    j.tasks = jlcm_min(worthwhile, p->threads) + (worthwhile == 0);
    for (size_t image = 0; image < input->images; image++) {
        j.x = input->values + image * input->channels * input->axes[0].size * input->axes[1].size;
        const size_t start = image * palette->rows * p->outputs[0] * p->outputs[1];
        j.y = palette->output + start;
        j.ending.addend = j.ending.addend_count ? ending->addend + start : NULL;
        jlcm_run(pool, true, j.tasks, grid_task, &j);
        jlcm_run(pool, true, j.tasks, compute_task, &j);
    }
    return JLCM_OK;
}
