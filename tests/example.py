"""One small regression. Tests that keep its shapes share its compiled sweep."""

import numpy as np
import pandas as pd

FORMULA = "y ~ shop + ordinal(size) + x"
SHOPS = [["a", "b", "e"], ["c", "d"], ["f"]]
SIZES = [[1, 2], [3, 4]]


def shops(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "shop": rng.choice(list("abcdef"), rows),
            "size": rng.integers(1, 5, rows),
            "x": rng.normal(10, 2, rows),
        }
    )
    return frame.assign(y=mean(frame) + rng.normal(0, 0.5, rows))


def mean(frame):
    shop = frame["shop"].map({"a": 0, "b": 0, "c": 1, "d": 1, "e": 0, "f": -2})
    return (3 + shop + 1.5 * (frame["size"] > 2) + 0.3 * frame["x"]).to_numpy(float)


def as_sets(groups):
    return {frozenset(group) for group in groups}
