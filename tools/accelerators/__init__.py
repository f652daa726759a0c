"""Compiling gsopt for accelerators that are not there."""
