"""Takes type annotations apart."""

from collections.abc import Mapping
from types import UnionType
from typing import Any, Final, NotRequired, Required, TypeVar, Union, get_args, get_origin, get_type_hints


def unaliased(annotation: Any) -> Any:
    """What a NewType, a `type` statement or a qualifier such as Final stands for."""
    origin = get_origin(annotation)
    if origin in (Final, Required, NotRequired):
        return unaliased(get_args(annotation)[0])
    if hasattr(annotation, "__supertype__"):
        return unaliased(annotation.__supertype__)
    if _is_alias(annotation):
        alias = class_of(annotation)
        arguments = dict(zip(alias.__type_params__, get_args(annotation), strict=False))
        return unaliased(_substitute(alias.__value__, arguments))
    return annotation


def is_recursive_alias(annotation: Any) -> bool:
    def mentions(part: Any) -> bool:
        return class_of(part) is class_of(annotation) or any(map(mentions, get_args(part)))

    return _is_alias(annotation) and mentions(class_of(annotation).__value__)


def _is_alias(annotation: Any) -> bool:
    # By name, because typing and typing_extensions each have such a class.
    return type(class_of(annotation)).__name__ == "TypeAliasType"


def class_of(annotation: Any) -> Any:
    """`Box` for both `Box` and `Box[int]`."""
    return get_origin(annotation) or annotation


def is_union(annotation: Any) -> bool:
    return get_origin(annotation) in (Union, UnionType)


def is_typed_dict(cls: type) -> bool:
    # typing.is_typeddict does not know those of typing_extensions, which Pydantic asks for.
    return issubclass(cls, dict) and hasattr(cls, "__required_keys__")


def is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def field_types(annotation: Any) -> dict[str, Any]:
    """The annotations of a class, with the arguments of a generic one filled in. Raises NameError."""
    cls = class_of(annotation)
    hints = get_type_hints(cls, include_extras=True)
    arguments = _type_arguments(annotation, {})
    for name, hint in hints.items():
        owner = next((base for base in cls.__mro__ if name in getattr(base, "__annotations__", ())), cls)
        hints[name] = _substitute(hint, arguments.get(owner, {}))
    return hints


def _type_arguments(annotation: Any, outer: Mapping[Any, Any]) -> dict[type, dict[Any, Any]]:
    """For a class and each of its bases, what its type variables stand for."""
    cls = class_of(annotation)
    given = [_substitute(argument, outer) for argument in get_args(annotation)]
    own = dict(zip(getattr(cls, "__parameters__", ()), given, strict=False))
    found = {cls: own}
    for base in vars(cls).get("__orig_bases__", getattr(cls, "__bases__", ())):
        found = _type_arguments(base, own) | found
    return found


def _substitute(annotation: Any, arguments: Mapping[Any, Any]) -> Any:
    if isinstance(annotation, TypeVar):
        return arguments.get(annotation, annotation.__bound__ or Any)
    if get_origin(annotation) and (variables := getattr(annotation, "__parameters__", ())):
        return annotation[tuple(_substitute(variable, arguments) for variable in variables)]
    return annotation
