"""From what users hold to checked rows, and from rows to blocks."""
