"""Finds the cube among a container's arrays, and what the metadata around it says."""
