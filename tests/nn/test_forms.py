"""The ways to cut parameters into groups, through the transforms, `prune`, `kept` and `compact`."""

import itertools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st

import gsopt
from gsopt import nn, penalties
from tests.nn.test_pruning import error, layer, second, used

RNG = np.random.default_rng(0)


def normal(*shape):
    return jnp.float32(RNG.normal(size=shape))


def projected(params, groups, s=None):
    transform = nn.project(groups, s)
    still = jax.tree.map(jnp.zeros_like, params)
    updates, _ = jax.jit(transform.update)(still, transform.init(params), params)
    return optax.apply_updates(params, updates)


BLOCKS = {"blocks": [{"up": normal(8, 12), "down": normal(12, 8)} for _ in range(3)]}
NEURONS = {"neurons": {"*/up": 1, "*/down": 0}}


def test_a_pattern_gives_a_set_for_each_layer():
    kept = nn.kept(projected(BLOCKS, NEURONS, {"neurons": 0.25}), NEURONS)
    assert {name: int(mask.sum()) for name, mask in kept.items()} == {
        f"neurons/blocks/{k}": 3 for k in range(3)
    }
    shared = nn.kept(projected(BLOCKS, {"*/up": 1}, 0.5), {"*/up": 1})
    assert sum(mask.sum() for mask in shared.values()) == 18 and "blocks/2/up" in shared
    with pytest.raises(ValueError, match="names no parameter"):
        nn.kept(BLOCKS, {"*/gate": 1})


def test_a_schedule_may_give_shares_or_counts():
    params = {"w": normal(3, 10)}
    for schedule, count in (((0.8, 0.2), 8), ((0.6, 0), 1), ((4, 0.5), 4)):
        pruned = projected(params, {"w": 1}, optax.linear_schedule(*schedule, 10))
        assert nn.kept(pruned, {"w": 1})["w"].sum() == count


@pytest.mark.parametrize("axis", [0, 1])
def test_n_of_m_keeps_the_largest(axis):
    pruned = projected(BLOCKS, {"*/up": nn.NofM(2, 4, axis=axis)})["blocks"][1]["up"]
    sizes = np.moveaxis(np.abs(BLOCKS["blocks"][1]["up"]), axis, -1).reshape(-1, 4)
    expected = sizes >= np.sort(sizes)[:, 2:3]
    assert np.array_equal(np.moveaxis(pruned != 0, axis, -1).reshape(-1, 4), expected)


def test_tiles_serve_transforms_and_solves():
    W, tiles = normal(8, 12), {"w": nn.Tiles(4, 3)}
    energies = np.square(W).reshape(2, 4, 4, 3).sum((1, 3))
    expected = energies > np.median(energies)
    assert np.array_equal(nn.kept(projected({"w": W}, tiles, 0.5), tiles)["w"], expected)
    fit = gsopt.best_subset(lambda p: ((p["w"] - W) ** 2).sum(), tiles, 4, x0={"w": 0 * W})
    np.testing.assert_allclose(fit.x["w"], W * np.kron(expected, np.ones((4, 3))), atol=1e-4)
    optimizer = nn.proximal_sgd(1.0, penalties.GroupLasso(0.1, p=1), tiles)
    updates, _ = optimizer.update({"w": 0 * W}, optimizer.init({"w": W}), {"w": W})
    np.testing.assert_allclose(updates["w"], -np.clip(W, -0.1, 0.1), atol=1e-6)


def test_stacked_layers_are_pruned_as_separate_ones():
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *BLOCKS["blocks"])
    groups = {"neurons": {"up": nn.Stacked(1), "down": nn.Stacked(0)}}
    H = [nn.moments(layer(12, seed=k)[0]) for k in range(3)]
    pruned = nn.prune({"down": H}, stack, groups, 15)
    apart = nn.prune({f"blocks/{k}/down": H[k] for k in range(3)}, BLOCKS, NEURONS, 15)
    chex.assert_trees_all_close(pruned["down"][1], apart["blocks"][1]["down"], atol=1e-5)
    small = nn.compact(pruned, groups)
    assert small["up"].shape == (3, 8, nn.kept(pruned, groups)["neurons"].sum(1).max())
    np.testing.assert_allclose(
        small["up"] @ small["down"], pruned["up"] @ pruned["down"], atol=1e-4
    )
    assert (nn.kept(projected(stack, groups, {"neurons": 5}), groups)["neurons"].sum(1) == 5).all()


def test_an_optimizers_moments_follow_their_groups():
    pruned = projected(BLOCKS, NEURONS, 20)
    optimizer = optax.adam(0.1)
    state = optimizer.update(pruned, optimizer.init(pruned))[1]
    small, cut = nn.compact(pruned, NEURONS, state=state)
    chex.assert_trees_all_close(cut, optimizer.update(small, optimizer.init(small))[1])


def test_pruning_is_blind_to_the_units_of_each_input():
    inputs, W = layer(16)
    inputs[:, 8:] = 0
    units = np.append(100, np.ones(15))
    X = nn.prune(nn.moments(inputs * units), W / units[:, None], 1, 8)
    assert used(X)[:8].all() and error(second(inputs), W, X * units[:, None]) < 1e-8


def test_a_layer_that_saw_nothing_stays():
    empty, seen = nn.moments(np.zeros((0, 12))), nn.moments(layer(12)[0])
    assert nn.moments(np.zeros((3, 0, 12)), seen) is seen
    H = {f"blocks/{k}/down": moments for k, moments in enumerate([seen, empty, seen])}
    for s, counts in (({"neurons": 4}, [4, 12, 4]), (12, [0, 12, 0])):
        pruned = nn.prune(H, BLOCKS, NEURONS, s)
        assert [mask.sum() for mask in nn.kept(pruned, NEURONS).values()] == counts
        chex.assert_trees_all_equal(pruned["blocks"][1], BLOCKS["blocks"][1])


def test_n_of_m_is_near_the_exhaustive_optimum_and_refitted():
    inputs, W = layer(12, outputs=20)
    H = second(inputs)
    X = nn.prune(H, W, nn.NofM(2, 4))
    assert ((X != 0).reshape(3, 4, -1).sum(1) == 2).all()

    def errors(kept):
        kept = np.ravel(kept + np.array([[0], [4], [8]]))
        change = W.copy()
        change[kept] -= np.linalg.solve(H[kept][:, kept], H[kept] @ W)
        return np.sum(change * (H @ change), 0)

    pairs = list(itertools.combinations(range(4), 2))
    least = np.min([errors(np.array(kept)) for kept in itertools.product(pairs, repeat=3)], 0)
    assert error(H, W, X) < 1.5 * least.sum() / np.sum(W * (H @ W))
    np.testing.assert_allclose(nn.prune(H, W.T, nn.NofM(2, 4, axis=1)), X.T, atol=1e-4)
    with pytest.raises(TypeError, match="its own count"):
        nn.prune(H, W, nn.NofM(2, 4), 3)


@pytest.mark.parametrize("options", [{}, {"strides": 2, "padding": "VALID"}, {"dilation": (2, 1)}])
def test_a_convolutions_moments_measure_its_outputs(options):
    images, kernel = normal(5, 9, 8, 4), normal(3, 2, 4, 6)
    names = {"dilation": "kernel_dilation"}
    conv = nnx.Conv(
        4, 6, (3, 2), rngs=nnx.Rngs(0), **{names.get(k, k): options[k] for k in options}
    )
    conv.kernel[...] = kernel
    H = nn.conv_moments(images, (3, 2), **options)
    matrix = np.moveaxis(kernel, 2, 0).reshape(-1, 6)
    expected = np.var(conv(images), (0, 1, 2))
    np.testing.assert_allclose(np.diag(matrix.T @ H.covariance @ matrix), expected, rtol=1e-4)
    assert ((nn.prune(H, kernel, nn.NofM(2, 4)) != 0).sum(2) == 2).all()


def test_a_repeated_channel_goes_in_either_layout():
    images, kernel = normal(20, 6, 6, 6), normal(3, 3, 6, 4)
    H = nn.conv_moments(images.at[..., 4:].set(images[..., :2]), (3, 3))
    flax = nn.prune(H, kernel, 1, 4, damping=1e-6)
    equinox = nn.prune(H, kernel.transpose(3, 2, 0, 1), 1, 4, damping=1e-6)
    for pruned in (flax, equinox.transpose(2, 3, 1, 0)):
        change = np.moveaxis(pruned - kernel, 2, 0).reshape(-1, 4)
        assert pruned.any((0, 1, 3)).sum() == 4 and np.abs(H.covariance @ change).max() < 0.01


WIDTHS = st.sampled_from([4, 6])
FEW = settings(max_examples=3)


@FEW
@given(WIDTHS, WIDTHS, st.integers(0, 99), st.booleans())
def test_a_compact_mlp_gives_the_masked_outputs(first, second, seed, in_flax):
    x = normal(40, 4)
    sizes = list(itertools.pairwise([4, first, second, 2]))
    if in_flax:
        linear = nnx.List([nnx.Linear(*pair, rngs=nnx.Rngs(seed)) for pair in sizes])
        graph, params = nnx.split(linear)
        name, outputs, apply = "kernel", 1, lambda p, k, x: nnx.merge(graph, p)[k](x)
    else:
        params = [eqx.nn.Linear(*pair, key=jax.random.key(seed)) for pair in sizes]
        name, outputs, apply = "weight", 0, lambda p, k, x: jax.vmap(p[k])(x)

    def hidden(params):
        return list(
            itertools.accumulate(range(3), lambda x, k: jnp.tanh(apply(params, k, x)), initial=x)
        )

    groups = {
        k: {f"{k}/{name}": outputs, f"{k}/bias": 0, f"{k + 1}/{name}": 1 - outputs} for k in (0, 1)
    }
    H = {f"{k}/{name}": nn.moments(hidden(params)[k]) for k in (1, 2)}
    masked = nn.prune(H, params, groups, {0: 3, 1: 2}, bias={path: path[0] + "/bias" for path in H})
    small = hidden(nn.compact(masked, groups))
    assert [part.shape[1] for part in small] == [4, 3, 2, 2]
    np.testing.assert_allclose(small[-1], hidden(masked)[-1], atol=1e-5)


class Net(nnx.Module):
    def __init__(self, first, second, rngs):
        self.one = nnx.Conv(2, first, (3, 3), rngs=rngs)
        self.norm = nnx.BatchNorm(first, rngs=rngs)
        self.two = nnx.Conv(first, second, (2, 2), rngs=rngs)
        self.head = nnx.Linear(9 * second, 3, rngs=rngs)

    def __call__(self, x):
        first = nnx.relu(self.norm(self.one(x)))
        second = nnx.relu(self.two(first)).reshape(len(x), -1)
        return first, second, self.head(second)


@FEW
@given(WIDTHS, WIDTHS, st.integers(0, 99))
def test_a_compact_flax_net_gives_the_masked_outputs(first, second, seed):
    x, net = normal(60, 3, 3, 2), Net(first, second, nnx.Rngs(seed))
    net(5 * x + 1)
    net.eval()
    groups = {
        "first": {
            "one/kernel": -1,
            "one/bias": 0,
            "norm/scale": 0,
            "norm/bias": 0,
            "two/kernel": 2,
        },
        "second": {"two/kernel": -1, "two/bias": 0, "head/kernel": nn.Flattened(0, second)},
    }
    groups["first"] |= {"norm/mean": 0, "norm/var": 0} if seed % 2 else {}
    H = {"two/kernel": nn.conv_moments(net(x)[0], (2, 2)), "head/kernel": nn.moments(net(x)[1])}
    graph, state = nnx.split(net)
    masked = nn.prune(H, state, groups, {"first": 3, "second": 0.5})
    small = nn.compact(masked, groups)
    assert (
        small["norm"]["var"].shape == (3,) and small["head"]["kernel"].shape[0] <= 9 * second // 2
    )
    np.testing.assert_allclose(*(nnx.merge(graph, p)(x)[2] for p in (small, masked)), atol=1e-4)


@FEW
@given(WIDTHS, WIDTHS, st.integers(0, 99))
def test_a_compact_equinox_net_gives_the_masked_outputs(first, second, seed):
    x, key = normal(60, 2, 3, 3), jax.random.key(seed)
    net = [eqx.nn.Conv2d(*pair, 3, padding=1, key=key) for pair in ((2, first), (first, second))]
    net.append(eqx.nn.Linear(9 * second, 3, key=key))

    @jax.jit
    def parts(net):
        first = jnp.tanh(jax.vmap(net[0])(x))
        second = jnp.tanh(jax.vmap(net[1])(first)).reshape(len(x), -1)
        return first, second, jax.vmap(net[2])(second)

    groups = {
        "first": {"0/weight": 0, "0/bias": 0, "1/weight": 1},
        "second": {"1/weight": 0, "1/bias": 0, "2/weight": (1, 9)},
    }
    patches = nn.conv_moments(parts(net)[0], (3, 3), padding=1, channel_axis=1)
    H = {"1/weight": patches, "2/weight": nn.moments(parts(net)[1])}
    masked = nn.prune(H, net, groups, {"first": 3, "second": 2})
    small = nn.compact(masked, groups)
    assert small[1].weight.shape == (2, 3, 3, 3)
    np.testing.assert_allclose(parts(small)[2], parts(masked)[2], atol=1e-5)
