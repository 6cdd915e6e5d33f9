"""What a family may do for itself, one module for each concern, with the defaults."""
