"""Active learning: a Gaussian process classifier of pixels, and the choice of its queries."""
