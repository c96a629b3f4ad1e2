"""Holds the one module path that released manifests name."""
