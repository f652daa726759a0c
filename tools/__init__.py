"""Checks for those who work on gsopt."""
