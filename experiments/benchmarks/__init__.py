"""Timings, and the plain loops that the package is timed against."""
