"""Samples of formats 1 to 3."""

from typing import Any

import numpy as np


def with_later_columns(arrays: dict[str, Any]) -> dict[str, Any]:
    """They lack the varied weights, and the first two the true MET and the dataset."""
    met = arrays["met"]
    added = {"true_met": np.full(met.shape, np.nan), "dataset": np.zeros(len(met), np.uint32)}
    return added | {"varied_weights": np.zeros(len(met), [])} | arrays


def pickled_sample(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickled sample as it is today. They held their pieces as a tree of additions."""
    if "_parts" not in state:
        return state
    pieces, pending = [], [state["_parts"]]
    while pending:
        if isinstance(node := pending.pop(), tuple):
            pending.extend(reversed(node))
        else:
            pieces.append((node.columns, node.history, node.is_chunk))
    return {"recipe": state["_recipe"], "pieces": pieces}
