"""The benchmark: a load generator, the MSCs that it loads, and the figures that come of it."""
