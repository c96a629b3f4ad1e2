"""Locations, the result store, its leases and its answers."""
