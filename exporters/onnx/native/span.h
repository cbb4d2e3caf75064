/* Which positions each sequence of a batch brings to a run. */
#ifndef JLCM_SPAN_H
#define JLCM_SPAN_H

#include "jlcm_state.h"
#include "node.h"

typedef struct span {
    size_t position, tokens; /* without the padding that may follow them in a first run */
} span;

/* What the attention mask says of an input x [batch, tokens, width]. */
typedef struct lengths {
    size_t batch, tokens, longest;
    const int32_t *newest; /* each sequence's last position */
} lengths;

static inline int64_t position_of(const lengths *l, size_t sequence) {
    return l->tokens == l->longest ? 0 : (int64_t)l->newest[sequence] + 1 - (int64_t)l->tokens;
}

static inline span span_of(const lengths *l, size_t sequence) {
    const int64_t position = position_of(l, sequence);
    return (span){(size_t)position, (size_t)(l->newest[sequence] + INT64_C(1) - position)};
}

static inline lengths read_lengths(call *c, const tensor *x, const tensor *newest,
                                   const tensor *longest) {
    jlcm_require(c, x->rank == 3 && x->count > 0,
                 "jlcm: an input must be [batch, tokens, width], and not empty");
    if (!jlcm_require(c, newest->count == (size_t)x->dims[0] && longest->count == 1,
                      "jlcm: the attention mask must have a row for each sequence")) {
        return (lengths){0};
    }
    const int64_t most = *(const int32_t *)longest->data;
    const lengths l = {newest->count, (size_t)x->dims[1], (size_t)most, newest->data};
    jlcm_require(c, l.batch == 1 || l.tokens == 1 || l.tokens == l.longest,
                 "jlcm: after its first run, a batch takes one token a run");
    for (size_t i = 0; i < l.batch; i++) {
        jlcm_require(c, position_of(&l, i) >= 0 && l.newest[i] >= -1 && l.newest[i] < most,
                     "jlcm: the attention mask must have a 1 for each cached or new token");
    }
    return l;
}

#endif
