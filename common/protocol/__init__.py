"""What travels between the base station and its clients."""
