"""The urban macro-cell model of 3GPP TR 38.901 v16.1, section 7.5."""
