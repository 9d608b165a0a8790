"""From sweeps to outcomes: plan the points, choose their settings, and run them."""
