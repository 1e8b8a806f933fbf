"""Matrices over GF(2), with each row packed into 64-bit words, lowest bit first."""

import numpy as np

WORD = 64

_CACHED_WORDS = 2**15


def pack(table: np.ndarray) -> np.ndarray:
    """Return the rows of a boolean table as words, padded with zeros."""
    height, width = table.shape
    packed = np.zeros((height, 8 * -(-width // WORD)), dtype=np.uint8)
    packed[:, : -(-width // 8)] = np.packbits(table, axis=1, bitorder="little")
    return packed.view("<u8")


def lowest_bit(words: np.ndarray) -> np.uint64:
    """Return, as a mask, the lowest bit that is set in any of the words; zero if there is none."""
    union = int(np.bitwise_or.reduce(words))
    return np.uint64(union & -union)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right``, where `right` has one row for each bit in a row of `left`.

    This is the method of four Russians: all 256 sums of eight rows of `right` are tabulated, and
    each byte of `left` looks one up.
    """
    eights = right.reshape(-1, 8, right.shape[1])
    sums = np.zeros((len(eights), 256, right.shape[1]), dtype=right.dtype)
    for bit in range(8):
        sums[:, 1 << bit : 2 << bit] = sums[:, : 1 << bit] ^ eights[:, bit, None]
    result = np.zeros((len(left), right.shape[1]), dtype=right.dtype)
    height = max(1, _CACHED_WORDS // right.shape[1])
    for start in range(0, len(left), height):  # by strips, which stay in the cache
        strip = result[start : start + height]
        for table, choices in zip(sums, _bytes(left[start : start + height]).T, strict=True):
            if choices.any():
                strip ^= table.take(choices, axis=0)
    return result


def transposed_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left.T @ right``, for a `left` of few words.

    This is `product` in reverse: rows of `right` are first summed by their byte of `left`.
    """
    sums = np.zeros((8 * left.shape[1], 256, right.shape[1]), dtype=right.dtype)
    for table, choices in zip(sums, _bytes(left).T, strict=True):
        order = np.argsort(choices, kind="stable")
        ends = np.cumsum(np.bincount(choices, minlength=256)).tolist()
        for byte in range(1, 256):
            if ends[byte - 1] < ends[byte]:
                rows = right.take(order[ends[byte - 1] : ends[byte]], axis=0)
                np.bitwise_xor.reduce(rows, out=table[byte])
    has_bit = [np.flatnonzero(np.arange(256) >> bit & 1) for bit in range(8)]
    eights = [np.bitwise_xor.reduce(sums[:, chosen], axis=1) for chosen in has_bit]
    return np.stack(eights, axis=1).reshape(-1, right.shape[1])


def independent_rows(table: np.ndarray, most: int) -> list[int] | None:
    """Return rows of a boolean table that are a basis of its row space; None if over `most`."""
    rows = pack(table)
    chosen: list[int] = []
    while (remaining := np.flatnonzero(rows.any(axis=1))).size:
        if len(chosen) == most:
            return None
        chosen.append(int(remaining[0]))
        pivot = rows[chosen[-1]].copy()
        word = np.flatnonzero(pivot)[0]
        rows[rows[:, word] & lowest_bit(pivot[[word]]) != 0] ^= pivot
    return chosen


def _bytes(words: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(words, dtype="<u8").view(np.uint8)
