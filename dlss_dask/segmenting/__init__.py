"""From a scene to its class maps."""
