"""Proving a subset best, by branch and bound."""
