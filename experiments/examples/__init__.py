"""Sparsity inside models, on data that scikit-learn ships."""
