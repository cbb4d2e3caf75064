/* Rounding columns of weights along the trellis, by Viterbi's algorithm. viterbi.py calls it.
 *
 * A state is the lowest bits of the last three indices, the newest lowest. A window is a state with
 * one older bit on top, so it names a branch: from the state window / 2 to window % STATES.
 * Values are in bins (draft.py): the integer part of a value is its place in `nearest`.
 */
#include <float.h>
#include <stddef.h>
#include <stdint.h>

#include "export.h"

enum { STATES = 8, SUBSETS = 4, BINS = 512, REBASE_ROWS = 16 };

/* What the way back needs to know of a row, for each state. */
typedef struct row_choices {
    uint16_t bin[STATES];   /* of the value that was wanted on leaving it */
    uint8_t oldest[STATES]; /* the top bit of the best window into it */
} row_choices;

typedef struct search {
    size_t rows, group_rows, codewords;
    size_t width;           /* rows that take up each other's errors; it divides `rows` */
    const uint8_t *subset;  /* [2 * STATES]: the one that each window allows */
    const float *codebook;  /* [groups, codewords] */
    const uint8_t *nearest; /* [groups, BINS, SUBSETS]: the position of each subset's nearest */
    const float *cost;      /* [rows]: of a unit of squared error */
    const float *feedback;  /* [rows, width]: each later row's share of this row's error */
    row_choices *choices;   /* [rows], scratch */
    float *owed;            /* [2, STATES, width], scratch */
} search;

typedef struct group {
    const float *codebook;
    const uint8_t *nearest;
} group;

static group group_at(const search *s, size_t number) {
    return (group){s->codebook + number * s->codewords, s->nearest + number * BINS * SUBSETS};
}

static size_t group_end(const search *s, size_t number) {
    size_t end = (number + 1) * s->group_rows;
    return end < s->rows ? end : s->rows;
}

static unsigned bin_of(float value) {
    value = value > 0 ? value : 0; /* a NaN too */
    return (unsigned)(int)(value < BINS - 1 ? value : BINS - 1);
}

static unsigned cheapest(const float *total) {
    unsigned best = 0;
    for (unsigned state = 1; state < STATES; state++)
        best = total[state] < total[best] ? state : best;
    return best;
}

/* Keep the better of the two branches into each state. `branch` has each window's total. */
static void keep_best(const float *branch, size_t row, float *total, row_choices *choices) {
    for (unsigned state = 0; state < STATES; state++) {
        float low = branch[state], high = branch[state + STATES];
        choices->oldest[state] = high < low;
        total[state] = high < low ? high : low;
    }
    if (row % REBASE_ROWS == 0) { /* or a long column's sum would swamp a row's error */
        float least = total[cheapest(total)];
        for (unsigned state = 0; state < STATES; state++)
            total[state] -= least;
    }
}

static void descend(const search *s, const float *wanted, float *total) {
    for (size_t row = 0, number = 0; row < s->rows; number++) {
        group g = group_at(s, number);
        for (size_t end = group_end(s, number); row < end; row++) {
            unsigned bin = bin_of(wanted[row]);
            float error[SUBSETS], branch[2 * STATES];
            for (unsigned subset = 0; subset < SUBSETS; subset++) {
                float miss = wanted[row] - g.codebook[g.nearest[bin * SUBSETS + subset]];
                error[subset] = s->cost[row] * miss * miss;
            }
            for (unsigned window = 0; window < 2 * STATES; window++)
                branch[window] = total[window / 2] + error[s->subset[window]];
            for (unsigned state = 0; state < STATES; state++)
                s->choices[row].bin[state] = (uint16_t)bin;
            keep_best(branch, row, total, &s->choices[row]);
        }
    }
}

/* The same, when a row also aims to cancel the errors above it. Those depend on the path, so each
 * survivor carries what it owes to the rows below (per-survivor processing, Raheli et al. 1995). */
static void descend_with_feedback(const search *s, const float *wanted, float *total) {
    size_t width = s->width;
    for (size_t row = 0; row < s->rows; row++) {
        group g = group_at(s, row / s->group_rows);
        size_t place = row % width;
        float *restrict owed = s->owed + row % 2 * STATES * width;
        float *restrict next = s->owed + (row + 1) % 2 * STATES * width;
        for (size_t i = 0; place == 0 && i < STATES * width; i++)
            owed[i] = 0;
        row_choices *choices = &s->choices[row];
        float codeword[2 * STATES], branch[2 * STATES];
        for (unsigned state = 0; state < STATES; state++) {
            float aim = wanted[row] + owed[state * width + place];
            unsigned bin = bin_of(aim);
            choices->bin[state] = (uint16_t)bin;
            for (unsigned window = 2 * state; window < 2 * state + 2; window++) {
                codeword[window] = g.codebook[g.nearest[bin * SUBSETS + s->subset[window]]];
                float miss = aim - codeword[window];
                branch[window] = total[state] + s->cost[row] * miss * miss;
            }
        }
        keep_best(branch, row, total, choices);
        const float *share = s->feedback + row * width;
        for (unsigned state = 0; state < STATES; state++) {
            unsigned window = state + STATES * choices->oldest[state];
            float error = wanted[row] - codeword[window];
            for (size_t i = place + 1; i < width; i++)
                next[state * width + i] = owed[window / 2 * width + i] + error * share[i];
        }
    }
}

/* Follow the survivor that ends in `state` back to the top. */
static void ascend(const search *s, unsigned state, float *chosen, uint8_t *positions) {
    for (size_t row = s->rows, number = (row - 1) / s->group_rows; row > 0; number--) {
        group g = group_at(s, number);
        while (row > number * s->group_rows) {
            const row_choices *choices = &s->choices[--row];
            unsigned window = state + STATES * choices->oldest[state];
            state = window / 2;
            unsigned position = g.nearest[choices->bin[state] * SUBSETS + s->subset[window]];
            chosen[row] = g.codebook[position];
            positions[row] = (uint8_t)position;
        }
    }
}

/* Round `columns` columns in turn, which advances their `states`. The last three arrays are
 * [columns, rows]. `moves` comes in with each weight's old value, and goes out with the old less
 * the new. Unless `coupling` is NULL, wanted[j] first gains coupling[j, k] * moves[k], k < j. */
EXPORT void jlcm_round_columns(const search *s, size_t columns, uint8_t *states,
                               const float *coupling, float *restrict wanted, float *restrict moves,
                               uint8_t *positions) {
    size_t rows = s->rows;
    for (size_t j = 0; j < columns; j++) {
        float *column = wanted + j * rows, total[STATES];
        for (size_t k = 0; coupling && k < j; k++)
            for (size_t row = 0; row < rows; row++)
                column[row] += coupling[j * columns + k] * moves[k * rows + row];
        for (unsigned state = 0; state < STATES; state++)
            total[state] = state == states[j] ? 0 : FLT_MAX;
        if (s->width > 1)
            descend_with_feedback(s, column, total);
        else
            descend(s, column, total);
        states[j] = (uint8_t)cheapest(total);
        ascend(s, states[j], column, positions + j * rows);
        for (size_t row = 0; row < rows; row++)
            moves[j * rows + row] -= column[row];
    }
}
