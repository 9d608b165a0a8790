"""`gmmfb fleet` around the terminals: find the cell, get channels, and sum up the run."""
