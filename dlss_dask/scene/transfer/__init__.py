"""Gives a target scene the features and classes of a source scene."""
