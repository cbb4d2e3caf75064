"""A language model as data, and its arithmetic."""
