"""One HTML page on a compressed model."""
