/* The jlcm kernel as ONNX Runtime custom operators. */
#ifndef JLCM_OPS_H
#define JLCM_OPS_H

#ifdef _WIN32
#define JLCM_OPS_EXPORT __declspec(dllexport)
#else
#define JLCM_OPS_EXPORT __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

struct OrtApiBase;
struct OrtSessionOptions;
struct OrtStatus;

/* ONNX Runtime calls this when the library is registered. An app that links the library
 * statically hands the runtime a pointer to it instead. A host that sets the number of intra-op
 * threads should first give the same number as the session's config entry "jlcm.threads". */
JLCM_OPS_EXPORT struct OrtStatus *RegisterCustomOps(struct OrtSessionOptions *options,
                                                    const struct OrtApiBase *base);

/* The instruction set in use, such as "avx2" or "neon-dotprod". The string is static. */
JLCM_OPS_EXPORT const char *jlcm_ops_isa(void);

#ifdef __cplusplus
}
#endif

#endif
