"""optax transforms that leave groups exactly zero. Each goes last in an `optax.chain`.

The proximal ones take gradients, and replace the optimizer. The others take its updates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gsopt.groups import Groups
from gsopt.inputs._checks import check_range, is_traced
from gsopt.inputs._cuts import Cut
from gsopt.inputs._slices import Set, find_cuts
from gsopt.linalg._numerics import divide
from gsopt.nn._counts import spared
from gsopt.nn._slices import for_each, group_norms, rescale, totals, widened
from gsopt.penalties._base import NOT_RADIAL, Penalty
from gsopt.runtime._meshes import on_any_mesh

Sets = dict[str, Set]

#: In the contest of `homotopy`, what every group loses: this many mean updates, and at most this
#: share of the weakest of the s largest.
TOLL = 1.2
CLOSEST = 0.9


class State(NamedTuple):
    step: Array
    inner: Any = ()


def _transform(groups: Any, init: Callable[[Any], Any], move: Any) -> optax.GradientTransformation:
    """`move(updates, params, sets, state)` gives the new leaves and the new inner state."""

    def start(params: Any) -> State:
        state = State(jnp.int32(0), init(jax.tree.map(widened, params)))
        if jax.tree.leaves(params):  # `optax.tree_map_params` passes a placeholder
            jax.eval_shape(update, params, state, params)  # so that bad arguments fail here
        return state

    def update(updates: Any, state: State, params: Any = None, **_: Any) -> tuple[Any, State]:
        if params is None:
            raise ValueError("gsopt's transforms need params: call update(grads, state, params)")
        params = _trained(params, updates)
        return on_any_mesh(step, updates, state, params, like=(params, state))

    def step(updates: Any, state: State, params: Any) -> tuple[Any, State]:
        old, structure = jax.tree.flatten(params)
        updates, wide = jax.tree.map(widened, (updates, old))
        new, inner = move(updates, wide, find_cuts(params, groups), state)
        # p + (0 - p) is exactly 0, so the zeros survive optax.apply_updates.
        changes = [(after - leaf).astype(leaf.dtype) for after, leaf in zip(new, old, strict=True)]
        return jax.tree.unflatten(structure, changes), State(
            optax.safe_increment(state.step), inner
        )

    return optax.GradientTransformationExtraArgs(start, update)  # type: ignore[arg-type]


def _trained(params: Any, updates: Any) -> Any:
    """The parameters that have an update. An Equinox model also holds functions and flags."""
    return jax.tree.map(
        lambda u, p: None if u is None else p, updates, params, is_leaf=lambda u: u is None
    )


def _check(value: Any, name: str, interval: str, whole: bool = False) -> None:
    """Check a number that `optax.inject_hyperparams` may have made an array, or traced."""
    if not is_traced(value):
        check_range(value.item() if isinstance(value, Array) else value, name, interval, whole)


def _at(value: Any, step: Array) -> Any:
    return value(step) if callable(value) else value


def _stepped(params: list[Array], updates: Any, factor: Any = 1) -> list[Array]:
    return [p + factor * u for p, u in zip(params, jax.tree.leaves(updates), strict=True)]


def _prox(leaves: list[Array], cuts: list[Cut], penalty: Any, steps: Any) -> None:
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be like gsopt.penalties.GroupLasso(lam), not {penalty!r}")
    if cuts[0].pattern is not None:
        raise ValueError("a penalty cannot hold NofM; use nn.project or nn.homotopy")
    norms = group_norms(leaves, cuts)
    singles = Groups(1, len(norms))
    penalty = penalty.for_groups(singles, norms.dtype)
    steps = jnp.asarray(steps, norms.dtype)
    if penalty.is_radial:  # then the norms are all that the prox needs
        rescale(leaves, cuts, divide(penalty.proximal_step(norms, singles, steps), norms))
        return
    parts = [cut.rows(leaves[cut.leaf]) for cut in cuts]
    table = jnp.concatenate(parts, axis=1)
    if jnp.iscomplexobj(table):
        raise ValueError(NOT_RADIAL)
    table = penalty.proximal_step(table.ravel(), Groups(table.shape[1], table.size), steps).reshape(
        table.shape
    )
    ends = np.cumsum([part.shape[1] for part in parts])[:-1]
    for cut, part in zip(cuts, jnp.split(table, ends, axis=1), strict=True):
        leaves[cut.leaf] = cut.from_rows(part, leaves[cut.leaf])


def proximal_sgd(
    learning_rate: Any, penalty: Any, groups: Any, *, momentum: float = 0.0
) -> optax.GradientTransformation:
    """`optax.sgd`, then the prox of `penalty` at the same step length. It takes gradients.

    Args:
        learning_rate: A number or a schedule.
        penalty: A penalty, a schedule that returns one, or a dict of these by set of groups.
        groups: As for `kept`.
        momentum: As in `optax.sgd`. It lengthens the step by 1 / (1 - momentum), and the prox too.
    """
    _check(momentum, "momentum", "[0, 1)")
    trace = optax.trace(momentum) if isinstance(momentum, Array) or momentum else optax.identity()

    def move(gradients: Any, params: list[Array], sets: Sets, state: State) -> Any:
        rate = _at(learning_rate, state.step)
        direction, inner = trace.update(gradients, state.inner)
        leaves = _stepped(params, direction, -rate)
        for name, chosen in for_each(penalty, "penalty", sets).items():
            _prox(leaves, sets[name], _at(chosen, state.step), rate / (1 - momentum))
        return leaves, inner

    return _transform(groups, trace.init, move)


def proximal_adam(
    learning_rate: Any,
    penalty: Any,
    groups: Any,
    *,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformation:
    """`optax.adam`, then the prox of `penalty` in Adam's own metric. It takes gradients.

    A group's entries share one second moment, their mean, so its step and its prox have one length.
    The fixed points are then the stationary points of loss + penalty; a prox at the bare learning
    rate would get them wrong. Other leaves get plain Adam. A leaf may lie in only one set. The
    arguments are as for `proximal_sgd` and `optax.adam`.
    """
    _check(b1, "b1", "[0, 1)")
    _check(b2, "b2", "[0, 1)")
    _check(eps, "eps", "(0, inf)")

    def init(params: Any) -> Any:
        means = jax.tree.map(jnp.zeros_like, params)
        return means, jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), params)

    def move(gradients: Any, params: list[Array], sets: Sets, state: State) -> Any:
        grouped = [cut.leaf for cuts in sets.values() for cut in cuts]
        if len(set(grouped)) < len(grouped):
            raise ValueError("proximal_adam needs each leaf in at most one set of groups")
        rate = _at(learning_rate, state.step)
        count = state.step + 1
        means = optax.tree.update_moment(gradients, state.inner[0], b1, 1)
        moments = optax.tree.update_moment_per_elem_norm(gradients, state.inner[1], b2, 2)

        def length(moment: Array) -> Array:
            return (rate / (jnp.sqrt(moment / (1 - b2**count)) + eps)).astype(moment.dtype)

        each = jax.tree.leaves(moments)
        lengths, steps = [length(moment) for moment in each], {}
        penalties = {k: _at(v, state.step) for k, v in for_each(penalty, "penalty", sets).items()}
        for name, cuts in sets.items():
            shared = totals(each, cuts, lambda moment: moment)
            shared /= sum(params[cut.leaf].size for cut in cuts) / len(shared)
            if not getattr(penalties[name], "is_separable", True):
                shared = jnp.full_like(shared, shared.mean())  # to compare groups in one metric
            steps[name] = length(shared)
            for cut in cuts:
                lengths[cut.leaf] = cut.spread(steps[name])
        directions = jax.tree.map(jnp.multiply, lengths, jax.tree.leaves(means))
        leaves = _stepped(params, directions, -1 / (1 - b1**count))
        for name, cuts in sets.items():
            _prox(leaves, cuts, penalties[name], steps[name])
        return leaves, (means, moments)

    return _transform(groups, init, move)


def _pruner(
    groups: Any, s: Any, strength: Callable[[Array], Any], contest: Any = None
) -> optax.GradientTransformation:
    """After the update, shrink all but the s largest groups; a strength of 1 zeroes them.

    For the first `contest` updates, all groups also lose a little more than a mean update, but
    never so much that one of the s largest would vanish.
    """

    def move(updates: Any, params: list[Array], sets: Sets, state: State) -> Any:
        leaves = _stepped(params, updates)
        norms = {name: group_norms(leaves, cuts) for name, cuts in sets.items()}
        for name, largest in spared(norms, sets, s, state.step).items():
            threshold = jnp.where(largest, 0, strength(state.step) * norms[name].max())
            if contest is not None and sets[name][0].pattern is None:
                toll = TOLL * group_norms(jax.tree.leaves(updates), sets[name]).mean()
                rival = jnp.where(largest, 0, norms[name]).max()
                weakest = jnp.where(largest, norms[name], jnp.inf).min()
                toll = jnp.minimum(toll, jnp.minimum(rival, CLOSEST * weakest))
                threshold = jnp.maximum(threshold, toll * (state.step < contest))
            shrunk = divide(jnp.maximum(norms[name] - threshold, 0), norms[name])
            rescale(leaves, sets[name], jnp.where(threshold == 0, 1, shrunk))
        return leaves, ()

    return _transform(groups, lambda params: (), move)


def project(groups: Any, s: Any = None) -> optax.GradientTransformation:
    """After each update, keep only the `s` groups of largest norm.

    Args:
        groups: As for `kept`.
        s: A number, a share strictly between 0 and 1, or a schedule of either. It is shared by all
            the sets, unless it is a dict with one for each. `NofM` needs none.
    """
    return _pruner(groups, s, lambda step: 1)


def homotopy(
    groups: Any, s: Any = None, steps: int | None = None, *, start: float = 1e-4
) -> optax.GradientTransformation:
    """Prune as HIWT does: spare the `s` largest groups, and shrink the others ever harder.

    The threshold grows geometrically from `start` times the largest group norm. From update number
    `steps` on, at most s groups are nonzero. `groups` and `s` are as for `project`.

    For the first half of the steps no group is spared altogether, and only those with a steady
    gradient grow. Otherwise the ones that start largest would win, by fitting noise.
    """
    if steps is None:
        raise TypeError("homotopy needs steps, the updates over which it prunes")
    _check(steps, "steps", "[1, inf)", whole=True)
    _check(start, "start", "(0, 1]")

    def strength(step: Array) -> Array:
        return start ** (jnp.maximum(steps - 1 - step, 0) / steps)

    return _pruner(groups, s, strength, steps // 2)
