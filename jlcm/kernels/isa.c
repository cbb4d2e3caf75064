/* Chooses the instruction set at run time. */
#include "isa.h"

#include <stdlib.h>

static const jlcm_isa *const BEST_FIRST[] = {
#ifdef JLCM_X86
    &jlcm_avx512,
    &jlcm_avx2,
#elif defined(JLCM_ARM64)
#ifdef JLCM_I8MM
    &jlcm_neon_i8mm,
#endif
    &jlcm_neon_dotprod,
    &jlcm_neon,
#elif defined(JLCM_ARM32)
    &jlcm_neon,
#endif
    &jlcm_scalar,
};

/* Threads that race to choose all choose the same. */
#ifdef __STDC_NO_ATOMICS__
static const jlcm_isa *volatile current;
#else
static const jlcm_isa *_Atomic current;
#endif

static const jlcm_isa *available(size_t index) {
    for (size_t i = 0; i < sizeof BEST_FIRST / sizeof *BEST_FIRST; i++) {
        if (BEST_FIRST[i]->available() && index-- == 0) {
            return BEST_FIRST[i];
        }
    }
    return NULL;
}

const char *jlcm_available_isa(size_t index) {
    const jlcm_isa *isa = available(index);
    return isa ? isa->name : NULL;
}

jlcm_status jlcm_force_isa(const char *name) {
    const jlcm_isa *isa;
    for (size_t i = 0; (isa = available(i)) != NULL; i++) {
        if (!name || strcmp(name, isa->name) == 0) {
            current = isa;
            return JLCM_OK;
        }
    }
    return JLCM_UNAVAILABLE_ISA;
}

const jlcm_isa *jlcm_current_isa(void) {
    if (!current && jlcm_force_isa(getenv("JLCM_ISA")) != JLCM_OK) {
        jlcm_force_isa(NULL);
    }
    return current;
}

const char *jlcm_isa_name(void) {
    return jlcm_current_isa()->name;
}
