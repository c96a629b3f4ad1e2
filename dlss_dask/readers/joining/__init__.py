"""Several inputs as one cube: stacks, mosaics and folders."""
