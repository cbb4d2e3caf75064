"""Finding a checkpoint, and reading its config, tensors and tokenizer."""
