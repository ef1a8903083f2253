"""Rounds counts to the sizes of padded arrays. Few distinct sizes mean few programs to compile."""

import numpy as np


def ceil_divide(count: int, divisor: int) -> int:
    """Divide and round up, without passing through a float."""
    return -(-count // divisor)


def next_power_of_two(count: float) -> int:
    """Give the smallest of 1, 2, 4, ... that is at least `count`."""
    return 1 << max(0, int(np.ceil(count)) - 1).bit_length()


def previous_power_of_two(count: float) -> int:
    """Give the largest of 1, 2, 4, ... that is at most `count`, or else 1."""
    return 1 << (max(1, int(count)).bit_length() - 1)


def snug_size(count: int) -> int:
    """Round up by at most an eighth, to one of a few sizes that powers of two divide."""
    step = max(1, next_power_of_two(count) // 16)
    return ceil_divide(count, step) * step
