"""What a ranking of rows is worth, by their doubly robust scores.

An influence value here is the statistic's derivative by a row's weight, times that
weight. Weights also decide the ranks, so it allows for the ranks being estimated.
"""

import numpy as np

# The effect at a cut of the ranking is taken from this share of rows on either side.
_BANDWIDTH = 0.05


class Ranking:
    """Rows in order of falling priority. Tied rows are picked in equal parts.

    Each method returns estimates of shape (k,) and influence values of shape (n, k).
    """

    def __init__(
        self, priorities: np.ndarray, scores: np.ndarray, weights: np.ndarray
    ) -> None:
        self.scores, self.weights = scores, weights / weights.sum()
        self.mean = self.weights @ scores
        # Tied rows form a block. The rest has a value per block.
        _, self.block, self.sizes = np.unique(
            -priorities, return_inverse=True, return_counts=True
        )
        self.masses = np.bincount(self.block, self.weights)
        self.edges = np.append(0, self.masses.cumsum())
        excess = np.bincount(self.block, self.weights * (scores - self.mean))
        self.gains = np.append(0, excess.cumsum())
        self.gains[-1] = 0  # as it is but for rounding

    def _gain(self, shares: np.ndarray) -> np.ndarray:
        """Return what treating the top shares gains over treating as many at random."""
        return np.interp(shares, self.edges, self.gains)

    def _influence(self, derivatives: np.ndarray) -> np.ndarray:
        return self.weights[:, None] * (derivatives - self.weights @ derivatives)

    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the AUTOC and the Qini coefficient (Yadlowsky et al. 2021).

        Both are means over the ranks: of the gain per treated row, and of the gain.
        """
        sizes, excess = self.sizes, self.scores - self.mean
        if len(sizes) == 1:  # exactly, so that rounding errors are not tested
            return np.zeros(2), np.zeros((len(excess), 2))
        # These have a value per rank.
        block = np.repeat(np.arange(len(sizes)), sizes)
        part = (np.arange(len(block)) + 1 - (sizes.cumsum() - sizes)[block]) / sizes[
            block
        ]
        mass = self.masses[block]
        step, share = mass / sizes[block], self.edges[block] + part * mass
        gain = self._gain(share)

        def at_own_rank(values: np.ndarray) -> np.ndarray:
            return (np.bincount(block, values) / sizes)[self.block]

        def wherever_picked(values: np.ndarray) -> np.ndarray:
            """Sum over the ranks, each by the part of a row that it includes."""
            later = values.sum() - np.bincount(block, values).cumsum()
            return (later + np.bincount(block, part * values))[self.block]

        autoc = (
            at_own_rank(gain / share)
            + excess * (wherever_picked(step / share) - 1)
            - wherever_picked(step * gain / share**2)
        )
        qini = at_own_rank(gain) + excess * (wherever_picked(step) - step @ share)
        estimates = np.array([step @ (gain / share), step @ gain])
        return estimates, self._influence(np.column_stack([autoc, qini]))

    def picked(self, shares: np.ndarray) -> np.ndarray:
        """Return the part of each row that is in each top share, with shape (n, k)."""
        start, mass = self.edges[self.block, None], self.masses[self.block, None]
        return np.asarray(np.clip((shares - start) / mass, 0, 1))

    def gains_at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gain of treating each top share, over treating it at random."""
        low, high = (np.clip(shares + h, 0, 1) for h in (-_BANDWIDTH, _BANDWIDTH))
        at_cut = (self._gain(high) - self._gain(low)) / (high - low)
        excess = (self.scores - self.mean)[:, None]
        derivatives = self.picked(shares) * (excess - at_cut) - shares * excess
        return self._gain(shares), self._influence(derivatives)
