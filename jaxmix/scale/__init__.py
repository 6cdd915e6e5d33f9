"""Many datasets, and data that does not fit in memory."""
