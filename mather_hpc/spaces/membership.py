"""Which set a point is in, from the values of the sets' functions there."""

import numpy as np

POSITIVE, LARGE, LARGEST = range(3)  # the rules of CS1; CS2 and CS3; SEBA
OUTSIDE = -1  # the label of a point that is in no set


def labels_of(values: np.ndarray, rule: int) -> np.ndarray:
    """The set at each point, from functions (first axis) that are scaled to a level of 1."""
    return np.where(margin_of(values, rule) > 0, _home(values, rule), OUTSIDE).astype(np.int8)


def margin_of(values: np.ndarray, rule: int) -> np.ndarray:
    """A continuous function that is positive exactly in the sets."""
    if rule == POSITIVE:
        return values[0]
    return (values.max(axis=0) if rule == LARGEST else np.linalg.norm(values, axis=0)) - 1


def _home(values: np.ndarray, rule: int) -> np.ndarray | int:
    return values.argmax(axis=0) if rule == LARGEST else 0


def margins_of(values: np.ndarray, rule: int) -> list[np.ndarray]:
    """For each set, a function that is positive exactly in it; also where two sets touch."""
    if rule != LARGEST or len(values) == 1:
        return [margin_of(values, rule)]
    second, first = np.partition(values, -2, axis=0)[-2:]
    return [own - np.maximum(np.where(own < first, first, second), 1) for own in values]
