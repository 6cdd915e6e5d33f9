"""The cross-check: each update against gradient ascent on the same objective."""
