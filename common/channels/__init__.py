"""Where channels come from: the generator and the readers for users' files."""
