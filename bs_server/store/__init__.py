"""What the base station keeps on disk: SQLite for records, files for arrays."""
