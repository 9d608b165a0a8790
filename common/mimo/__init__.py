"""Arrays, pilots, rates and water-filling."""
