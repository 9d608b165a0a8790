"""The kinds of experiment. Each says how its rows are prepared, measured and joined."""
