"""Fail if a name that a release made public was removed, or can no longer be called so.

Run it from a checkout that has its history.
"""

import sys

import griffe

RELEASES = ("3ccc4f9", "49ba0b0", "f9d1545")
# Only the package builds these, so their constructors are not part of the promise.
RESULTS = {
    "ADFSResult",
    "Block",
    "Codes",
    "Decomposition",
    "DeviceCodeResult",
    "DeviceRunResult",
    "IdleReport",
    "IdleWait",
    "LearnedNoise",
    "LogicalCounts",
    "PauliCode",
    "SimulationResult",
    "StartOutcome",
    "SteadyStates",
}
# These defaults went from False to None, which follows the search. That is False for every search
# that a release with the old default could make.
EQUIVALENT_DEFAULTS = {
    "qiskit_dfs.devices.result.DeviceCodeResult.run": "copy_answer",
    "qiskit_dfs.devices.result.DeviceCodeResult.forecast": "copy_answer",
}


def breaks_programs(change: griffe.Breakage) -> bool:
    """Return whether a program written against the release could notice a change."""
    # For `self.size = ...`, the "value" is only the source text of the right-hand side.
    if change.kind is griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE:
        return False
    if change.kind is griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT:
        parameter = change.new_value
        is_listed = EQUIVALENT_DEFAULTS.get(change.obj.canonical_path) == parameter.name
        return not (is_listed and parameter.default == "None")
    return True


current = griffe.load("qiskit_dfs", search_paths=["."])
for release in RELEASES:
    released = griffe.load_git("qiskit_dfs", ref=release)
    for name, member in released.members.items():
        member.public = name in released.exports  # griffe would take submodules to be public too
    for name in RESULTS.intersection(released.exports):
        if constructor := released[name].final_target.members.get("__init__"):
            constructor.public = False

    changes = griffe.find_breaking_changes(released, current)
    breaks = [change.explain() for change in changes if breaks_programs(change)]
    breaks += [f"{name} has left __all__." for name in set(released.exports) - set(current.exports)]
    if breaks:
        sys.exit("\n".join(breaks))
    print(f"The {len(released.exports)} public names of {release} keep their interface.")
