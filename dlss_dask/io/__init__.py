"""Readers, the result store and exports."""
