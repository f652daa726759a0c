"""ResNet-18 in JAX, with the weights of timm on Hugging Face. It needs the extra `llm`."""

from typing import Any

import jax
import jax.numpy as jnp
from huggingface_hub import hf_hub_download
from jax import Array, lax
from safetensors.numpy import load_file

Params = dict[str, Any]

NAME = "timm/resnet18.a1_in1k"
BLOCKS = [f"layer{stage}/{place}" for stage in range(1, 5) for place in range(2)]
#: Of ImageNet's colours.
MEAN = 0.485, 0.456, 0.406
SPREAD = 0.229, 0.224, 0.225


def load() -> Params:
    """By path. Kernels keep PyTorch's layout, which is also Equinox's."""
    stored = load_file(hf_hub_download(NAME, "model.safetensors"))
    return {key.replace(".", "/"): jnp.asarray(v) for key, v in stored.items() if v.ndim}


def _convolved(params: Params, conv: str, norm: str, x: Array, stride: int = 1) -> Array:
    kernel = params[f"{conv}/weight"]
    padding = [(kernel.shape[-1] // 2,) * 2] * 2
    layout = "NHWC", "OIHW", "NHWC"
    x = lax.conv_general_dilated(x, kernel, (stride,) * 2, padding, dimension_numbers=layout)
    x = (x - params[f"{norm}/running_mean"]) * lax.rsqrt(params[f"{norm}/running_var"] + 1e-5)
    return x * params[f"{norm}/weight"] + params[f"{norm}/bias"]


def stem(params: Params, images: Array) -> Array:
    x = (images - jnp.array(MEAN)) / jnp.array(SPREAD)
    x = jax.nn.relu(_convolved(params, "conv1", "bn1", x, 2))
    padding = (0, 0), (1, 1), (1, 1), (0, 0)
    return lax.reduce_window(x, -jnp.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)


def inner(params: Params, name: str, x: Array) -> Array:
    """The channels between a block's two convolutions."""
    stride = 1 + (f"{name}/downsample/0/weight" in params)
    return jax.nn.relu(_convolved(params, f"{name}/conv1", f"{name}/bn1", x, stride))


def block(params: Params, name: str, x: Array) -> Array:
    change = _convolved(params, f"{name}/conv2", f"{name}/bn2", inner(params, name, x))
    if f"{name}/downsample/0/weight" in params:
        x = _convolved(params, f"{name}/downsample/0", f"{name}/downsample/1", x, 2)
    return jax.nn.relu(x + change)


@jax.jit
def logits(params: Params, images: Array) -> Array:
    x = stem(params, images)
    for name in BLOCKS:
        x = block(params, name, x)
    return x.mean((1, 2)) @ params["fc/weight"].T + params["fc/bias"]
