"""One reader for each family of language models."""
