"""Codebooks, schemes and multi-user precoders: arrays in, arrays out."""
