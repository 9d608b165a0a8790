"""Holds one import path that released examples use."""
