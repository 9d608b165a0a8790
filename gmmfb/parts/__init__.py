"""What schemes and channel estimators have in common: their base class, names and checks."""
