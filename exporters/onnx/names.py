"""What a bundle's files and tensors are called."""

MODEL, DATA = "model.onnx", "model.onnx.data"
INPUT_IDS, ATTENTION_MASK = "input_ids", "attention_mask"
LOGITS, LOGITS_TO_KEEP = "logits", "logits_to_keep"
# `%d` is the layer. onnxruntime-genai spells its patterns this way too.
CACHE_NAMES = {
    "past_key": "past_key_values.%d.key",
    "past_value": "past_key_values.%d.value",
    "present_key": "present.%d.key",
    "present_value": "present.%d.value",
}
STATE_PARTS = {
    "keys": "key",
    "values": "value",
    "convolution": "conv_state",
    "recurrent": "recurrent_state",
}
CACHE_TYPES = {32: "float32", 16: "int8", 8: "int8", 4: "int8"}
