"""Step 2: from pixels to superpixels, and from those to the nodes of one graph."""
