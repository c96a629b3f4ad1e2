"""The scene-wide method: MNF features, superpixels, one graph, and its classes."""
