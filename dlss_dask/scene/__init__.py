"""The scene-wide method: pixels to regions, regions to one graph, the graph to classes."""
