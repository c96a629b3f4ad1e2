"""Step 3: cluster the nodes' diffusion map, and paint the pixels."""
