"""The language-model example, on a small made-up GPT-2."""

import json
import runpy
import shutil
import sys

import jax
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from scipy.special import softmax

from experiments import gpt2, one_shot, rivals
from gsopt import nn
from tests.nn.test_pruning import error

WIDTH, HEADS, NEURONS, WORDS = 16, 4, 32, 50
TOKENS = np.random.default_rng(1).integers(WORDS, size=(8, gpt2.LENGTH), dtype=np.int32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two blocks, in the layout of Hugging Face. The second has each of its neurons twice."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("model")
    layers = {"ln_1": (), "attn.c_attn": (WIDTH, 3 * WIDTH), "attn.c_proj": (WIDTH, WIDTH)}
    layers |= {"ln_2": (), "mlp.c_fc": (WIDTH, NEURONS), "mlp.c_proj": (NEURONS, WIDTH)}
    layers = {f"h.{k}.{name}": shape for k in range(2) for name, shape in layers.items()}
    flat = {"wte.weight": rng.normal(size=(WORDS, WIDTH))}
    flat["wpe.weight"] = rng.normal(size=(gpt2.LENGTH, WIDTH))
    for name, shape in (layers | {"ln_f": ()}).items():
        weight = rng.normal(size=shape) / shape[0] ** 0.5 if shape else rng.uniform(0.5, 1, WIDTH)
        flat |= {f"{name}.weight": weight, f"{name}.bias": 0.1 * rng.normal(size=weight.shape[-1])}
    for part in ("weight", "bias"):
        flat[f"h.1.mlp.c_fc.{part}"][..., 16:] = flat[f"h.1.mlp.c_fc.{part}"][..., :16]
    save_file({k: np.float32(v) for k, v in flat.items()}, folder / "model.safetensors")
    config = {"n_embd": WIDTH, "n_head": HEADS, "n_layer": 2}
    (folder / "config.json").write_text(json.dumps(config))
    words = {"type": "WordLevel", "vocab": {str(k): k for k in range(WORDS)}, "unk_token": "0"}
    tokenizer = {"version": "1.0", "pre_tokenizer": {"type": "Whitespace"}, "model": words}
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    return folder


def plain_logits(folder, window):
    """A head at a time, straight from the file."""
    flat = load_file(folder / "model.safetensors")

    def linear(name, x):
        return x @ flat[f"{name}.weight"] + flat[f"{name}.bias"]

    def normed(name, x):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)
        return x * flat[f"{name}.weight"] + flat[f"{name}.bias"]

    x, size = np.float64(flat["wte.weight"][window] + flat["wpe.weight"]), WIDTH // HEADS
    future = np.triu(np.full((len(x), len(x)), -np.inf), 1)
    for h in ("h.0", "h.1"):
        thirds = np.hsplit(linear(f"{h}.attn.c_attn", normed(f"{h}.ln_1", x)), 3)
        heads = zip(*(np.hsplit(third, third.shape[1] // size) for third in thirds), strict=True)
        mixed = [softmax(q @ k.T / size**0.5 + future, axis=1) @ v for q, k, v in heads]
        x = x + linear(f"{h}.attn.c_proj", np.hstack(mixed))
        u = linear(f"{h}.mlp.c_fc", normed(f"{h}.ln_2", x))
        gelu = u / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (u + 0.044715 * u**3)))
        x = x + linear(f"{h}.mlp.c_proj", gelu)
    return normed("ln_f", x) @ flat["wte.weight"].T


def run_example(monkeypatch, **flags):
    monkeypatch.setattr(sys, "argv", ["", *(f"--{k}={v}" for k, v in flags.items())])
    runpy.run_module("experiments.examples.language_model", run_name="__main__", alter_sys=True)


def test_the_model_is_gpt2(folder):
    found = gpt2.logits(gpt2.load(str(folder)), TOKENS[:1])[0]
    np.testing.assert_allclose(found, plain_logits(folder, TOKENS[0]), atol=1e-4)


def test_the_budget_takes_repeated_neurons_first(folder):
    dense = gpt2.load(str(folder))
    counts = one_shot.plan(dense, one_shot.survey(dense, TOKENS), "neurons", 0.75)
    assert sum(counts.values()) == 48 and counts["1/neurons"] <= 18


def test_the_saved_model_gives_the_masked_logits(folder, tmp_path):
    dense = gpt2.load(str(folder))
    counts = {"0/heads": 3, "1/heads": 2, "0/neurons": 24, "1/neurons": 16}
    masked, groups = one_shot.block_by_block(dense, TOKENS, counts), one_shot.groups(dense)
    assert {name: mask.sum() for name, mask in nn.kept(masked, groups).items()} == counts
    gpt2.save(nn.compact(masked, groups), tmp_path, str(folder))
    wanted = gpt2.logits(masked, TOKENS[:1])[0]
    np.testing.assert_allclose(plain_logits(tmp_path, TOKENS[0]), wanted, atol=1e-4)
    assert gpt2.size(dense) - gpt2.size(gpt2.load(str(tmp_path))) == 3 * 268 + 24 * 33


def test_the_example_runs_on_any_text(folder, tmp_path, monkeypatch, capsys):
    (text := tmp_path / "text").write_text(" ".join(map(str, TOKENS.ravel())))
    run_example(monkeypatch, model=folder, text=text, test=text, out=tmp_path)
    printed = capsys.readouterr()
    assert "| pruned |" in printed.out and "100%" in printed.err
    blocks = gpt2.load(str(tmp_path / "model"))["blocks"]
    assert sum(block["up"]["bias"].size for block in blocks) == NEURONS
    assert sum(block["qkv"]["bias"].shape[1] for block in blocks) == 6

    text.write_text("1 2 3")
    for flags, message in (({}, "--text"), ({"text": text}, "3 tokens"), ({"heads": 2}, "--heads")):
        with pytest.raises(SystemExit, match=message):
            run_example(monkeypatch, model=folder, out=tmp_path, **flags)


def test_a_layer_is_pruned_as_well_as_by_elimination(folder):
    """The real model is checked by experiments/benchmarks/pruning.py."""
    params = gpt2.load(str(folder))
    block = params["blocks"][0]
    x = gpt2.HALVES["heads"](block, gpt2.embedded(params, TOKENS))
    (_, mean, H), W = jax.device_get((nn.moments(gpt2.neurons(block, x)), block["down"]["kernel"]))
    H = H + np.outer(mean, mean)
    H += 0.01 * H.diagonal().mean() * np.eye(len(H), dtype=H.dtype)
    X = np.array(nn.prune(H, W, 1, 12))
    assert X.any(1).sum() == 12
    assert error(H, W, X) <= 1.001 * error(H, W, rivals.elimination(H, W, 12))
    assert error(H, W, X) < error(H, W, rivals.magnitude(H, W, 12))


@pytest.mark.parametrize(
    "setting",
    [
        {"activation_function": "relu"},
        {"layer_norm_epsilon": 1e-3},
        {"scale_attn_weights": False},
        {"scale_attn_by_inverse_layer_idx": True},
        {"tie_word_embeddings": False},
    ],
    ids=str,
)
def test_another_kind_of_gpt2_is_refused(setting, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    config = json.loads((folder / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | setting))
    with pytest.raises(ValueError, match=next(iter(setting))):
        gpt2.load(str(tmp_path))
