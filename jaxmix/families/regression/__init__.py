"""Families for the rows of a `Given`: regressions, gates and groups."""
