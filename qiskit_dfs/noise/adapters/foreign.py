"""Recognising objects of packages that are not dependencies."""


def is_from(source: object, package: str, *class_names: str) -> bool:
    """Whether `source` is an instance of one of a package's classes, by default of any."""
    return any(
        kind.__module__.partition(".")[0] == package
        and (not class_names or kind.__name__ in class_names)
        for kind in type(source).__mro__
    )
