/* Attention. The softmax is rescaled block by block, so no scratch grows with the cache. */
#include "cache.h"

#ifdef JLCM_HAS_STATE
#include "attention_many.h"

JLCM_VECTOR_TASK(many_task, attend_many)

const jlcm_attender jlcm_attend_many = {many_task, QUERIES};

static const jlcm_attender *choose(const jlcm_attention *a) {
    const jlcm_attender *many = &jlcm_attend_many;
#ifdef JLCM_X86
    many = jlcm_current_isa() == &jlcm_avx512 ? &jlcm_attend_many_avx512 : many;
#endif
    return 2 * jlcm_queries_per_head(a) > many->queries ? many : &jlcm_attend_few;
}

jlcm_status jlcm_attend(const jlcm_attention *attention, const jlcm_pool *pool) {
    const jlcm_status status = jlcm_check_attention(attention);
    if (status != JLCM_OK || attention->tokens == 0) {
        return status;
    }
    jlcm_attention a = *attention;
    if (a.k) {
        jlcm_append(&a, pool);
    }
    const jlcm_attender *way = choose(&a);
    const size_t tasks = a.kv_heads * jlcm_ceil_div(jlcm_queries_per_head(&a), way->queries);
    jlcm_share(pool, tasks, way->task, &a, jlcm_min(a.position + a.tokens, a.window), a.q_count);
    return JLCM_OK;
}

#endif
