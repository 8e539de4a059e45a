"""The benchmark: a load generator, the programs that it loads, and the measurements."""
