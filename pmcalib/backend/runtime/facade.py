"""Keep what users may rely on apart from what the package needs.

Every public name is a promise. So a public class offers just its documented methods, and holds a
*core* with plain names, which the rest of the package works with and which may change freely.
"""


class Facade[Core]:
    """A public class around its core."""

    _core: Core


def core[Core](facade: Facade[Core]) -> Core:
    """What a public object holds."""
    return facade._core  # noqa: SLF001


def wrap[Public: Facade](kind: type[Public], checked: object) -> Public:
    """A public object around a core that has been checked already."""
    facade = object.__new__(kind)
    vars(facade)["_core"] = checked
    return facade
