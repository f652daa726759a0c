"""GPT-2 in JAX, for any number of heads and neurons in each block. It needs the extra `llm`."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from jax import Array
from safetensors.numpy import load_file, save_file
from tokenizers import Tokenizer

Params = dict[str, Any]

NAME = "distilbert/distilgpt2"
LENGTH, BATCH = 256, 8  # tokens in a window, and windows in a batch
LONGEST = 10**7  # characters of a text that are used
#: The settings that change the model's function, with the values that this one computes.
FOLLOWED = {
    "model_type": ["gpt2"],
    "activation_function": ["gelu_new", "gelu_pytorch_tanh"],
    "layer_norm_epsilon": [1e-5],
    "scale_attn_weights": [True],
    "scale_attn_by_inverse_layer_idx": [False],
    "tie_word_embeddings": [True],
    "add_cross_attention": [False],
}


def _file(name: str, file: str) -> Path:
    return Path(name, file) if Path(name).is_dir() else Path(hf_hub_download(name, file))


def load(name: str = NAME) -> Params:
    """From Hugging Face or a folder. Queries, keys and values get an axis for their heads."""
    config = json.loads(_file(name, "config.json").read_text())
    for key, usual in FOLLOWED.items():
        if config.get(key, usual[0]) not in usual:
            raise ValueError(f"{name} has {key} = {config[key]!r}, but only {usual[0]!r} is built")
    stored = load_file(_file(name, "model.safetensors"))
    flat = {key.removeprefix("transformer."): jnp.float32(value) for key, value in stored.items()}
    head = config["n_embd"] // config["n_head"]

    def layer(prefix: str) -> Params:
        return {"kernel": flat[f"{prefix}.weight"], "bias": flat[f"{prefix}.bias"]}

    def block(k: int) -> Params:
        parts = {part: layer(f"h.{k}.{stored}") for part, stored in PARTS.items()}
        by_head = jax.tree.map(lambda v: v.reshape(*v.shape[:-1], 3, -1, head), parts["qkv"])
        return parts | {"qkv": by_head}

    ends = {"words": flat["wte.weight"], "places": flat["wpe.weight"], "last": layer("ln_f")}
    return ends | {"blocks": [block(k) for k in range(config["n_layer"])]}


#: The parts of a block, with their names in the file.
PARTS = {
    "first": "ln_1",
    "qkv": "attn.c_attn",
    "merge": "attn.c_proj",
    "second": "ln_2",
    "up": "mlp.c_fc",
    "down": "mlp.c_proj",
}


def save(params: Params, folder: Path, name: str = NAME) -> None:
    """In the layout that `load` reads, with the config and tokenizer of the model `name`."""
    flat = {"wte.weight": params["words"], "wpe.weight": params["places"]}
    layers = {"ln_f": params["last"]}
    for k, block in enumerate(params["blocks"]):
        joined = jax.tree.map(lambda v: v.reshape(*v.shape[:-3], -1), block["qkv"])
        layers |= {f"h.{k}.{PARTS[part]}": v for part, v in (block | {"qkv": joined}).items()}
    for prefix, layer in layers.items():
        flat |= {f"{prefix}.weight": layer["kernel"], f"{prefix}.bias": layer["bias"]}
    folder.mkdir(parents=True, exist_ok=True)
    save_file(
        {key: np.ascontiguousarray(v) for key, v in flat.items()}, folder / "model.safetensors"
    )
    for file in ("config.json", "tokenizer.json"):
        (folder / file).write_bytes(_file(name, file).read_bytes())


def windows(text: str, count: int, name: str = NAME) -> np.ndarray:
    """Up to `count` rows of tokens, from all over the text: one passage alone would mislead."""
    tokenizer = Tokenizer.from_file(str(_file(name, "tokenizer.json"))).compile()
    tokens = np.array(tokenizer.encode(text).ids, np.int32)
    if len(tokens) < LENGTH:
        raise ValueError(f"the text has {len(tokens)} tokens, but one window takes {LENGTH}")
    rows = tokens[: len(tokens) // LENGTH * LENGTH].reshape(-1, LENGTH)
    return rows[:: max(len(rows) // count, 1)][:count]


def batches(rows: Any) -> Iterator[Any]:
    return (rows[start : start + BATCH] for start in range(0, len(rows), BATCH))


def normed(layer: Params, x: Array) -> Array:
    return jax.nn.standardize(x, epsilon=1e-5) * layer["kernel"] + layer["bias"]


@jax.jit
def heads(block: Params, x: Array) -> Array:
    """What the heads hand to the layer `merge`."""
    qkv = jnp.tensordot(normed(block["first"], x), block["qkv"]["kernel"], 1) + block["qkv"]["bias"]
    queries, keys, values = qkv.transpose(2, 0, 3, 1, 4)
    scores = queries @ keys.mT / keys.shape[-1] ** 0.5
    chances = jax.nn.softmax(jnp.where(np.tri(x.shape[1], dtype=bool), scores, -np.inf))
    return (chances @ values).swapaxes(1, 2).reshape(*x.shape[:2], -1)


@jax.jit
def neurons(block: Params, x: Array) -> Array:
    """What the neurons hand to the layer `down`."""
    return jax.nn.gelu(normed(block["second"], x) @ block["up"]["kernel"] + block["up"]["bias"])


class Half(NamedTuple):
    """Of a block: its units, the layer that reads them, and the parameters that each one owns."""

    units: Any
    reader: str
    owned: Any

    def __call__(self, block: Params, x: Array) -> Array:
        return self.added(block, x, self.units(block, x))

    def added(self, block: Params, x: Array, units: Array) -> Array:
        return x + units @ block[self.reader]["kernel"] + block[self.reader]["bias"]

    def groups(self, block: Params, prefix: str = "") -> dict[str, Any]:
        return {prefix + path: where for path, where in self.owned(block).items()}


def _of_heads(block: Params) -> dict[str, Any]:
    return {"qkv/kernel": 2, "qkv/bias": 1, "merge/kernel": (0, block["qkv"]["bias"].shape[-1])}


HALVES = {
    "heads": Half(heads, "merge", _of_heads),
    "neurons": Half(neurons, "down", lambda _: {"up/kernel": 1, "up/bias": 0, "down/kernel": 0}),
}


def embedded(params: Params, tokens: Any) -> Array:
    return params["words"][tokens] + params["places"][: tokens.shape[-1]]


@jax.jit
def logits(params: Params, tokens: Any) -> Array:
    x = embedded(params, tokens)
    for block in params["blocks"]:
        for half in HALVES.values():
            x = half(block, x)
    return normed(params["last"], x) @ params["words"].T


@jax.jit
def _surprise(params: Params, window: Array) -> Array:
    chances = jax.nn.log_softmax(logits(params, window[None])[0, :-1])
    return -jnp.take_along_axis(chances, window[1:, None], 1).mean()


def perplexity(params: Params, tokens: np.ndarray) -> float:
    return float(np.exp(np.mean(list(map(partial(_surprise, params), tokens)))))


def size(params: Params) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(params))
