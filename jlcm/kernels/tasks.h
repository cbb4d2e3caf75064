/* Running the parts of a call. Private. */
#ifndef JLCM_TASKS_H
#define JLCM_TASKS_H

#include "isa.h"

/* On the pool if they are `shared`, which needs one, and otherwise in turn. */
static inline void jlcm_run(const jlcm_pool *pool, bool shared, size_t tasks, jlcm_task task,
                            void *arg) {
    if (shared && tasks > 1) {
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
