"""From a finished frame to the blocks that every engine returns."""

from functools import partial

import numpy as np

from qiskit_dfs.algebra.basis import simple_isometry
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.wedderburn.frame import Frame


def frame_blocks(frame: Frame) -> list[Block]:
    """Return the blocks of a finished frame."""
    return [
        Block(frame.dim, len(table), table.shape[1], partial(_frame_isometry, frame, table))
        for table in frame.blocks
    ]


def _frame_isometry(frame: Frame, table: np.ndarray) -> np.ndarray:
    return simple_isometry(frame.columns(table))
