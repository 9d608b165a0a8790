"""The tuned scheme: mixture, pilots and codebook trained together for rate."""
