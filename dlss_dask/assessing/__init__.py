"""Accuracy assessment: a store's maps against a truth or a validation sample."""
