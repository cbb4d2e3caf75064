/* What the mechanisms with state share. Private. */
#ifndef JLCM_PRIVATE_STATE_H
#define JLCM_PRIVATE_STATE_H

#include "jlcm_state.h"
#include "tasks.h"

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=fast") /* -std=c11 turns off fused multiply-adds */
#endif

jlcm_status jlcm_check_attention(const jlcm_attention *a);
jlcm_status jlcm_check_convolution(const jlcm_convolution *c);
jlcm_status jlcm_check_delta_rule(const jlcm_delta_rule *r);

/* Run tasks that make about `steps` times `each` multiplications in all. */
static inline void jlcm_share(const jlcm_pool *pool, size_t tasks, jlcm_task task, void *arg,
                              size_t steps, size_t each) {
    const size_t worth_waking_a_thread = 1 << 14;
    const bool threaded = pool && pool->parallel_for && pool->threads > 1;
    jlcm_run(pool, threaded && steps > worth_waking_a_thread / each, tasks, task, arg);
}

#endif
