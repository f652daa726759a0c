"""Numerical building blocks: loops, products, factorisations and rankings."""
