"""Moving an array between two divisions over the ranks: by its first axis, the momenta, and by some other axis.

Each rank sends or receives one momentum at a time, so the buffers stay small.
"""

from collections.abc import Callable, Iterator

from scgw_kernel.arrays import Array
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import Team


def _turns(team: Team, count: int) -> Iterator[dict[int, int]]:
    """The momentum that each owner has its turn with."""
    shares = team.shares(count)
    for turn in range(max(map(len, shares))):
        yield {rank: share[turn] for rank, share in enumerate(shares) if turn < len(share)}


def from_owners(backend: Backend, target: Array, piece: Callable[[int, int], Array]) -> None:
    """Fill target[k], for all k, with piece(place, rank) from its owner. `place` counts within the owner's share."""
    world = backend.world
    for place, turn in enumerate(_turns(world, len(target))):
        sends = {rank: piece(place, rank) for rank in range(world.size)} if world.rank in turn else {}
        for owner, received in backend.swap(sends, dict.fromkeys(turn, target.shape[1:]), target).items():
            backend.store(target, turn[owner], received)


def to_owners(
    backend: Backend, source: Array, shapes: list[tuple[int, ...]], like: Array
) -> Iterator[tuple[int, int, Array]]:
    """Send source[k] to its owner. Yields (place, rank, piece) for what arrives, with each rank's shape.

    Pieces from other ranks have the type of `like`, and are on the host or on the device as it is.
    """
    world = backend.world
    for place, turn in enumerate(_turns(world, len(source))):
        sends = {owner: source[k] for owner, k in turn.items()}
        received = backend.swap(sends, dict(enumerate(shapes)) if world.rank in turn else {}, like)
        yield from ((place, rank, received[rank]) for rank in sorted(received))
