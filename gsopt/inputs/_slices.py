"""Finding a user's sets of groups in a parameter pytree, by the paths of its leaves."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from gsopt.inputs._checks import hint
from gsopt.inputs._cuts import Cut
from gsopt.inputs._forms import Follows

#: What frameworks call the running statistics of a normalisation, and its learned factors.
STATISTICS = "mean", "var", "running_mean", "running_var"
FACTORS = "scale", "weight"


class Set(list[Cut]):
    """The leaves that make up some groups."""

    def __init__(self, key: str, cuts: list[Cut]) -> None:
        super().__init__(cut for cut in cuts if not cut.follows)
        self.key = key  # in the user's `groups`; a pattern gives several sets
        self.followers = [cut for cut in cuts if cut.follows]


def paths_of(tree: Any) -> list[str]:
    """Flax NNX keeps each array in a field `value`, which is left out."""
    return [path.removesuffix("/.value").removesuffix("/value") for path in _full_paths(tree)]


def _full_paths(tree: Any) -> list[str]:
    flat = jax.tree_util.tree_leaves_with_path(tree)
    return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in flat]


def matcher(params: Any) -> Callable[[str], dict[tuple[str, ...], int]]:
    """From a path to the places of its leaves, by what each * stands for."""
    paths = paths_of(params)
    places = {path: k for names in (paths, _full_paths(params)) for k, path in enumerate(names)}

    def matches(path: str) -> dict[tuple[str, ...], int]:
        if path in places:
            return {(): places[path]}
        pattern = re.compile("(.*)".join(map(re.escape, str(path).split("*"))))
        found = [(pattern.fullmatch(each), place) for place, each in enumerate(paths)]
        return {match.groups(): place for match, place in found if match}

    return matches


def unknown(params: Any, path: str, argument: str) -> ValueError:
    paths = paths_of(params)
    advice = hint(path, paths) or f"; there are {', '.join(paths[:20])}"
    return ValueError(f"{argument} names no parameter {path!r}{advice}")


def find_cuts(params: Any, groups: Any) -> dict[str, Set]:
    """Check the user's `groups` against the parameters, and locate each set."""
    if not isinstance(groups, Mapping) or not groups:
        raise TypeError('groups must be like {"layer/kernel": 1}, or named sets of such entries')
    sets = {}
    for key, members in groups.items():
        tied = isinstance(members, Mapping)
        for stars, cuts in _by_stars(params, members if tied else {key: members}):
            name = _filled(key, stars)
            sets[name] = Set(key, cuts + list(_statistics(params, cuts)))
            _check_ties(name, sets[name])
    return sets


def _by_stars(params: Any, members: Mapping[str, Any]) -> list[tuple[tuple[str, ...], list[Cut]]]:
    """A set for each value of the stars. If some member has none, it ties all of them together."""
    leaves = jax.tree.leaves(params)
    paths = paths_of(params)
    matches = matcher(params)
    found: dict[tuple[str, ...], list[Cut]] = {}
    for path, where in members.items():
        if _is_statistic(path, members):
            where = Follows(where)
        # An optimizer sees only the trained parameters, and none of the state that follows them.
        if not matches(path) and not isinstance(where, Follows):
            raise unknown(params, path, "groups")
        for stars, place in matches(path).items():
            cut = Cut.of(place, jnp.shape(leaves[place]), where, paths[place])
            found.setdefault(stars, []).append(cut)
    if () in found or not found:
        return [((), [cut for cuts in found.values() for cut in cuts])]
    if len({len(Set("", cuts)) for cuts in found.values()}) > 1:
        raise ValueError(f"the stars of {', '.join(members)} must stand for the same layers")
    return list(found.items())


def _is_statistic(path: str, members: Mapping[str, Any]) -> bool:
    """By its name, in a set that also holds a normalisation's factor."""
    names = [str(each).split("/")[-1] for each in (path, *members)]
    return names[0] in STATISTICS and any(name in FACTORS for name in names)


def _filled(name: str, stars: tuple[str, ...]) -> str:
    if not stars:
        return name
    if name.count("*") != len(stars):
        return "/".join([name, *stars])
    return "".join(part + star for part, star in zip(name.split("*"), [*stars, ""], strict=True))


def _statistics(params: Any, cuts: list[Cut]) -> Iterator[Cut]:
    """Those that lie beside a normalisation's factor, if the user has not named them."""
    leaves = jax.tree.leaves(params)
    paths = paths_of(params)
    named = {cut.leaf for cut in cuts}
    for cut in cuts:
        # Flax Linen keeps them in a collection of their own.
        module, _, name = re.sub("^params/", "batch_stats/", paths[cut.leaf]).rpartition("/")
        beside = [f"{module}/{each}".lstrip("/") for each in STATISTICS if name in FACTORS]
        for place in (paths.index(path) for path in beside if path in paths):
            if place not in named and jnp.shape(leaves[place]) == jnp.shape(leaves[cut.leaf]):
                yield cut._replace(leaf=place, follows=True)


def _check_ties(name: str, cuts: Set) -> None:
    if not cuts:
        raise ValueError(f"{name!r} needs a parameter that does not only follow")
    counts = {cut.count for cut in [*cuts, *cuts.followers]}
    if len(counts) != 1:
        raise ValueError(f"the leaves of {name!r} must agree on its number of groups: {counts}")
    if len({(cut.pattern, cut.stacked) for cut in cuts}) > 1:
        raise ValueError(f"the leaves of {name!r} must all be Stacked or NofM alike, or none")
