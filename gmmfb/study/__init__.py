"""Studies: sweeps of methods over operating points, with shared fits and kept results."""
