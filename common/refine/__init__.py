"""Refined reports: the precoders of a whole band, transform-coded under a Kronecker mixture."""
