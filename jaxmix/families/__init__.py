"""The kinds of component that a mixture can have. `base` says what a family supplies."""
