"""From what was measured to records, tables and figures."""
