"""Measure every figure of quality in the README and the docs again: `make figures`."""
