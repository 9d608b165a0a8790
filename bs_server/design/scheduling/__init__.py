"""Whom to serve in each slot, and with which precoders, from reports alone."""
