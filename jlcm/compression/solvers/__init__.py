"""Fitting a palette to one matrix."""
