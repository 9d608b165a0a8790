"""Data folders as each schema version wrote them. They are never made again or edited."""
