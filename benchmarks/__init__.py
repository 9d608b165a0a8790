"""Measurements. Speeds are ratios within one run; load goes to loopback only and ends by itself."""
