"""The names by which a result says which circuits it is of.

Each circuit of a job measures into one classical register, whose name is its *label*. Every sampler
returns that name with the bits, whereas some drop a circuit's metadata. A label reads

    dfs_<checksum>_<index>of<total>_<description>

The *description* says what the circuit does, in letters, digits and underscores. The checksum is
that of all the job's descriptions and of its *source*, a string that identifies the search or the
experiment that made the circuits. So only the source is needed to check a result, and no circuit is
built again.
"""

import hashlib
import re
from collections.abc import Sequence

from qiskit_dfs.exceptions import DFSError

_LABEL = re.compile(r"dfs_[0-9a-f]+_(?P<index>\d+)of(?P<total>\d+)_(?P<description>\w+)")


def labels_of(source: str, descriptions: Sequence[str]) -> list[str]:
    """Return the label of each circuit of a job."""
    whole_job = " ".join([source, *descriptions])
    # Two different jobs share these ten hexadecimal digits once in 10¹² times.
    checksum = hashlib.sha256(whole_job.encode()).hexdigest()[:10]
    total = len(descriptions)
    return [f"dfs_{checksum}_{index}of{total}_{text}" for index, text in enumerate(descriptions)]


def checked_descriptions(source: str, labels: Sequence[str]) -> list[str]:
    """Return the descriptions in a result's labels. Refuse all but a whole job of this source."""
    indices = []
    descriptions = []
    for label in labels:
        parts = _LABEL.fullmatch(label)
        if parts is None:
            raise DFSError(
                f"The result is of other circuits: it has a register named {label!r}. Run those of "
                "circuits() as they are, since the names of their registers identify them."
            )
        if int(parts["total"]) != len(labels):
            raise DFSError(
                f"The result has {len(labels)} circuits, but circuits() gave {parts['total']}. "
                "Pass the result of all of them, and of no others."
            )
        indices.append(int(parts["index"]))
        descriptions.append(parts["description"])

    if indices != list(range(len(labels))):
        raise DFSError(
            "The result has its circuits in another order than circuits() gave, or one of them "
            "twice. Pass each once, in that order."
        )
    if list(labels) != labels_of(source, descriptions):
        raise DFSError(
            "The result is of other circuits: all or some come from another search or experiment, "
            "or from another call of circuits(). Load the file that was saved for this job."
        )
    return descriptions
