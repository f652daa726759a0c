"""One-shot channel pruning of a pretrained ResNet-18, judged by agreement with the dense model.

The images are random crops of the three photographs that scikit-learn and matplotlib ship. The
held-out crops are of the same photographs, so this says little about accuracy on ImageNet.
"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from matplotlib import cbook
from PIL import Image
from sklearn.datasets import load_sample_images

from experiments import resnet
from experiments.resnet import Params
from experiments.study import Row, Study, race
from gsopt import nn

SIDE = 128  # pixels
BATCH = 32
#: A set for each block. BatchNorm's running statistics follow by themselves.
CHANNELS = {"*": {"*/conv1/weight": 0, "*/bn1/weight": 0, "*/bn1/bias": 0, "*/conv2/weight": 1}}


def crops(count: int, seed: int) -> np.ndarray:
    photos = [Image.fromarray(image) for image in load_sample_images().images]
    photos.append(Image.open(cbook.get_sample_data("grace_hopper.jpg")))
    rng = np.random.default_rng(seed)

    def crop(photo: Image.Image) -> np.ndarray:
        side = rng.uniform(0.2, 1) * min(photo.size)
        corner = rng.uniform(0, np.subtract(photo.size, side))
        pixels = np.float32(photo.resize((SIDE, SIDE), box=(*corner, *(corner + side)))) / 255
        return pixels[:, :: rng.choice([-1, 1])]

    return np.stack([crop(photos[k % len(photos)]) for k in range(count)])


def survey(params: Params, images: np.ndarray) -> dict[str, nn.Moments]:
    """The moments of the patches that each block's second convolution reads."""

    @jax.jit
    def add(params: Params, batch: jax.Array, H: dict[str, nn.Moments]) -> dict[str, nn.Moments]:
        x = resnet.stem(params, batch)
        for name in resnet.BLOCKS:
            kernel = f"{name}/conv2/weight"
            H[kernel] = nn.conv_moments(resnet.inner(params, name, x), (3, 3), H.get(kernel))
            x = resnet.block(params, name, x)
        return H

    H: dict[str, nn.Moments] = {}
    for batch in images.reshape(-1, BATCH, *images.shape[1:]):
        H = add(params, batch, H)
    return H


def by_magnitude(params: Params, H: dict[str, nn.Moments], share: float) -> Params:
    """Keep the channels whose outgoing weights are largest, and refit those by least squares."""
    pruned = dict(params)
    for path, (_, mean, covariance) in H.items():
        kernel = np.asarray(params[path])
        sizes = np.linalg.norm(kernel.swapaxes(0, 1).reshape(kernel.shape[1], -1), axis=1)
        kept = np.repeat(sizes.argsort().argsort() >= len(sizes) - round(share * len(sizes)), 9)
        second = np.array(covariance + np.outer(mean, mean), float)
        second += 0.01 * np.diag(second).mean() * np.eye(len(second))
        matrix = kernel.reshape(len(kernel), -1)
        refitted = np.zeros_like(matrix)
        refitted[:, kept] = np.linalg.solve(second[kept][:, kept], second[kept] @ matrix.T).T
        pruned[path] = refitted.reshape(kernel.shape)
    return pruned


def compare(study: Study) -> Iterator[Row]:
    params = resnet.load()
    H = survey(params, crops(study.images, 0))
    batches = list(crops(study.images, 1).reshape(-1, BATCH, SIDE, SIDE, 3))
    masked = nn.prune(H, params, CHANNELS, {"*": study.share})
    models = {
        "dense": params,
        "magnitude, refitted": by_magnitude(params, H, study.share),
        "gsopt, masked": masked,
        "gsopt, compact": nn.compact(masked, CHANNELS),
    }
    runners = {
        name: partial(resnet.logits, jax.device_put(model)) for name, model in models.items()
    }
    warm, _, found = race(runners, batches)
    scores = {name: np.concatenate(parts) for name, parts in found.items()}
    for name, model in models.items():
        yield {
            "model": name,
            "parameters, millions": sum(leaf.size for leaf in model.values()) / 1e6,
            "agreement": float(np.mean(scores[name].argmax(1) == scores["dense"].argmax(1))),
            "logits from the masked": float(np.abs(scores[name] - scores["gsopt, masked"]).max()),
            "ms a batch": 1e3 * warm[name],
        }


if __name__ == "__main__":
    Study(compare, images=256, share=0.6)
