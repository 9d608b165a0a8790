"""What a run may be asked for: its settings, its sweeps and its channels."""
