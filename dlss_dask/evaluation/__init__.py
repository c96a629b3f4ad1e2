"""Accuracy against a truth or a sample, and tests between methods."""
