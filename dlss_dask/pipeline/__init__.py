"""Holds the module paths that released manifests name."""
