"""Feedback methods: the built-in ones, and what turns anyone's into one for the simulator."""
