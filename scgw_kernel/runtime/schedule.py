"""Sharing out work of unequal cost."""

import numpy as np

# A larger team must be this much faster to make up for its communication.
TEAM_PENALTY = 1.02
GOLDEN_RATIO = 1.618034


def assign(costs: list[float], teams: int) -> list[list[int]]:
    """Give each item, the dearest first, to the team with the least work so far."""
    shares: list[list[int]] = [[] for _ in range(teams)]
    loads = np.zeros(teams)
    for item in sorted(range(len(costs)), key=lambda index: -costs[index]):
        shares[lightest := int(loads.argmin())].append(item)
        loads[lightest] += costs[item]
    return shares


def team_size(costs: list[float], ranks: int) -> int:
    """Ranks go to different q. Where that leaves them unevenly loaded, teams of ranks share each q."""

    def duration(size: int) -> float:
        heaviest = max(sum(costs[index] for index in share) for share in assign(costs, ranks // size))
        return heaviest / size * TEAM_PENALTY ** np.log2(size)

    return min((size for size in range(1, ranks + 1) if ranks % size == 0), key=duration)


def portions(costs: list[float], times: int, rank: int, ranks: int) -> list[tuple[int, np.ndarray]]:
    """One rank's equal share of items that each have `times` times, as (item, its times). Few items are cut."""
    # The cost falls with τ, so an item is cut along an order that spreads evenly over the times.
    spread = np.argsort(np.arange(times) * GOLDEN_RATIO % 1)
    ends = np.cumsum(costs)
    cuts = (np.array([rank, rank + 1]) * ends[-1] / ranks - ends[:, None]) / np.array(costs)[:, None] + 1
    bounds = np.rint(cuts.clip(0, 1) * times).astype(int)
    return [(item, np.sort(spread[first:last])) for item, (first, last) in enumerate(bounds) if last > first]
