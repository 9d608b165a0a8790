"""The channels of a run: files or generated terminals, a slot at a time."""
