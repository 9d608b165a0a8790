"""Where copies of a released example find `gmmfb.SchemeTraining`."""

from gmmfb.fitting.training import SchemeTraining

__all__ = ["SchemeTraining"]
