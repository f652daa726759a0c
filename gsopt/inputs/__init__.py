"""Reading and checking what users pass: arrays, names, labels and functions."""
