"""Which rank works on which q."""

import numpy as np

# A larger team must be this much faster to make up for its communication.
TEAM_PENALTY = 1.02


def assign(costs: list[float], teams: int) -> list[list[int]]:
    """Give each item, the dearest first, to the team with the least work so far."""
    shares: list[list[int]] = [[] for _ in range(teams)]
    for item in sorted(range(len(costs)), key=lambda index: -costs[index]):
        min(shares, key=lambda share: sum(costs[index] for index in share)).append(item)
    return shares


def team_size(costs: list[float], ranks: int, times: int) -> int:
    """Ranks go to different q. Where that leaves them unevenly loaded, teams of ranks share each q by its times."""

    def duration(size: int) -> float:
        heaviest = max(sum(costs[index] for index in share) for share in assign(costs, ranks // size))
        return heaviest * np.ceil(times / size) * TEAM_PENALTY ** np.log2(size)

    return min((size for size in range(1, ranks + 1) if ranks % size == 0), key=duration)
