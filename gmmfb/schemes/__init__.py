"""Feedback schemes: the public interface, the built-in ones, and their names."""
