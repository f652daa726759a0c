"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")

#: A condition on values, and the error message for when it fails.
Rule = tuple[Any, str]


def static(**options: Any) -> Any:
    """A field that shapes the compiled program, so a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Subclasses become frozen dataclasses and pytrees.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips the constructor and
    its input checks.
    """

    _dataclass_options: ClassVar[dict[str, bool]] = {"eq": False}

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, **cls._dataclass_options)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        children_of = _getter(traced)
        constants_of = _getter(fixed)

        def flatten(node: Pytree) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return children_of(node), constants_of(node)

        def flatten_with_keys(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, constants = flatten(node)
            return list(zip(keys, children, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> Pytree:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*constants, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def _rules(self) -> Iterator[Rule]:
        """Conditions on traced fields: errors when concrete, a status under a trace."""
        yield from ()


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """Flattening is much of a small solve's time, and `attrgetter` is the quickest way."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda node: (getattr(node, names[0]),) if names else ()


def unchecked(kind: type[T], /, **fields: Any) -> T:
    """A `Pytree` of these fields, made without its constructor."""
    node = object.__new__(kind)
    vars(node).update(fields)
    return node


def acts_as(node: object, *bases: type) -> bool:
    """Whether it is one of these, or of a subclass that redefines none of its methods."""
    kind: type = type(node)
    return any(_inherits_all(kind, base) for base in bases)


@functools.lru_cache(1024)
def _inherits_all(kind: type, base: type) -> bool:
    if not issubclass(kind, base):
        return False
    members = {name: inspect.getattr_static(base, name) for name in dir(base) if name[:2] != "__"}
    methods = [name for name, member in members.items() if hasattr(member, "__get__")]
    return all(inspect.getattr_static(kind, name) is members[name] for name in methods)


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure. A leaf that both share is not copied."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
