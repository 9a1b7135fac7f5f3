"""Former names of methods, which can still be called and overridden."""

from typing import Any, ClassVar


class Aliased:
    """Gives a method both names of a pair in ``_aliases``, in each subclass or mixin that defines only one.

    So a call by either name, also through ``super()``, finds the same override.
    """

    _aliases: ClassVar[tuple[tuple[str, str], ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for base in cls.__mro__:
            for old, new in cls._aliases:
                for defined, missing in ((old, new), (new, old)):
                    if defined in vars(base) and missing not in vars(base):
                        setattr(base, missing, vars(base)[defined])
