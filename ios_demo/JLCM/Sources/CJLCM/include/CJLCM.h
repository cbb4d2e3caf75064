/* ONNX Runtime's C API, jlcm's operators for it, and the tokenizer. The runtime's Objective-C API
 * has no float16 tensors for the KV cache, and cannot turn memory patterns off. */
#include <onnxruntime/onnxruntime_c_api.h>

#include "../onnx/jlcm_ops.h"
#include "../text/jlcm_text.h"
