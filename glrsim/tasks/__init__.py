"""One module per kind of work: each turns a config into units and their results into tables."""
