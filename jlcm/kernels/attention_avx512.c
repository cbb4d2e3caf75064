/* attention_many.h in AVX-512's registers. */
#include "cache.h"

#ifdef JLCM_X86
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512vl,fma"))),             \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512vl,fma")
#endif

#define JLCM_LANES 16
#include "attention_many.h"

static void many_task(void *attention, size_t task) {
    attend_many(attention, task);
}

#ifdef __clang__
#pragma clang attribute pop
#endif

const jlcm_attender jlcm_attend_many_avx512 = {many_task, QUERIES};

#endif
