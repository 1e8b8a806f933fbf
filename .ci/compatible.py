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

current = griffe.load("qiskit_dfs", search_paths=["."])
for release in RELEASES:
    released = griffe.load_git("qiskit_dfs", ref=release)
    for name, member in released.members.items():
        member.public = name in released.exports  # griffe would take submodules to be public too
    for name in RESULTS.intersection(released.exports):
        if constructor := released[name].final_target.members.get("__init__"):
            constructor.public = False

    breaks = [
        change.explain()
        for change in griffe.find_breaking_changes(released, current)
        # For `self.size = ...`, the "value" is only the source text of the right-hand side.
        if change.kind is not griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE
    ]
    breaks += [f"{name} has left __all__." for name in set(released.exports) - set(current.exports)]
    if breaks:
        sys.exit("\n".join(breaks))
    print(f"The {len(released.exports)} public names of {release} keep their interface.")
