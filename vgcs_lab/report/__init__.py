"""The results of a run, and the files that report them."""
