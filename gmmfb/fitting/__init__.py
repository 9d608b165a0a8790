"""What fits are given, the fits that methods share, and where results are kept."""
