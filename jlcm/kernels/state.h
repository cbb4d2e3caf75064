/* What the mechanisms with state share. Private. */
#ifndef JLCM_PRIVATE_STATE_H
#define JLCM_PRIVATE_STATE_H

#include "isa.h"
#include "jlcm_state.h"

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
    if (steps > worth_waking_a_thread / each && tasks > 1 && pool && pool->parallel_for &&
        pool->threads > 1) {
        pool->parallel_for(pool->context, tasks, task, arg);
        return;
    }
    for (size_t index = 0; index < tasks; index++) {
        task(arg, index);
    }
}

/* Define the task `name`, which runs the JLCM_INLINE `body` with AVX2 if the CPU has it. */
#ifdef JLCM_X86
#define JLCM_VECTOR_TASK(name, body)                                                               \
    __attribute__((target("avx2,fma"))) static void name##_avx2(void *arg, size_t index) {         \
        body(arg, index);                                                                          \
    }                                                                                              \
    static void name(void *arg, size_t index) {                                                    \
        jlcm_current_isa() == &jlcm_scalar ? body(arg, index) : name##_avx2(arg, index);           \
    }
#else
#define JLCM_VECTOR_TASK(name, body)                                                               \
    static void name(void *arg, size_t index) {                                                    \
        body(arg, index);                                                                          \
    }
#endif

#endif
