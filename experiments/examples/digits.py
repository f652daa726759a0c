"""The data that the examples share."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split


def split(seed: int = 0, test: float = 0.3) -> list[np.ndarray]:
    """Training and test images scaled to [0, 1], then their labels."""
    images, labels = load_digits(return_X_y=True)
    return train_test_split(
        np.float32(images / 16), labels, test_size=test, random_state=seed, stratify=labels
    )
