"""A model, not a measurement: one THC iteration of antiferromagnetic MnO on 6×6×6, on 1 to 112 GPUs.

The tiles, and so the operations, bytes and messages of each rank, come from the solver's own code, for points in
generic orbits. The rates of the hardware are assumed. docs/performance.md has the table.
"""

import numpy as np

from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.contraction.thc.point_fields import Layout
from scgw_kernel.contraction.thc.tiles import Tiling
from scgw_kernel.cost.model import Sizes
from scgw_kernel.cost.sizes import sizes_of
from scgw_kernel.finite_size.long_range import LEAST_CUTOFF
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.cuda import CudaBackend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System

A = 4.445  # Å
MNO = {
    "structure": {
        "lattice": (A * (1 + np.eye(3)) / 2).tolist(),
        "atoms": [[name, *[A * x] * 3] for name, x in (("Mn", 0.0), ("Mn", 1.0), ("O", 0.5), ("O", 1.5))],
        "kmesh": 6,
    },
    "hamiltonian": {"basis": "gth-dzvp-molopt-sr", "pseudo": "gth-pbe", "unrestricted": True, "moments": [5, -5, 0, 0]},
    "solver": {"beta": 700, "method": "thc"},
}
# For one rank, in FLOP/s, bytes/s and seconds.
GPU_RATE, INVERSE_RATE, GPU_BANDWIDTH, LAUNCH_SECONDS, WORKSPACE = 3.5e12, 3.5e11, 6e11, 15e-6, 4e9
HOST_RATE, HOST_LINK, NETWORK, MESSAGE_SECONDS, DISK = 7 * 2e10, 1e10, 3e9, 2e-5, 5e8
# How often a field is read or written on its way to the lattice vectors, or back.
PASSES = 12
# Dyson's equation and the mixing at one k: how often an array of the size of G is read or written, and the launches.
DYSON_PASSES, DYSON_LAUNCHES = 40, 150
# The search for μ diagonalises four matrices for each k and spin, one after another, in this time each.
EIGENVALUE_SECONDS = 2e-3
# The size of a checkpoint in units of G, and the rate at which a core sums it.
CHECKPOINT_SIZE, CHECKSUM_RATE = 1.7, 3e9


class Device(Backend):
    least_bytes = CudaBackend.least_bytes

    def batch_size(self, item_bytes: float) -> int:
        return max(1, int(self.memory / self.lanes // item_bytes))


def seconds(s: Sizes, layout: Layout, ranks: int) -> dict[str, float]:
    """Of the slowest rank in each phase, at full precision and with all times."""
    world, n, r, times = layout.backend.world, s.n, int(s.screening_functions), s.times // 2
    half, matrices, products = len(layout.half.points), (layout.half.across, layout.half.along), []
    transform = 2 * matrices[0].size if matrices[1] is None else len(matrices[1]) * (matrices[0].size + 4 * half)
    for world.rank, world.size in ((rank, ranks) for rank in range(ranks)):
        tiling = Tiling(layout, 2 * s.spins, n, r)
        tiles = tiling.mine(times)
        strips = [(tile.times.stop - tile.times.start, strip) for tile in tiles for strip in tile.strips]
        elements = sum(count * layout.elements(strip) for count, strip in strips)
        rows, fields = sum(count * strip.height for count, strip in strips), 6 * s.spins + 2
        flop = 8 * half * (elements * (6 * s.spins * n + 2 * r) + rows * (6 * s.spins * n**2 + 2 * r**2))
        launches = 19 * s.k * len(tiles) + (5 * s.k + 7 * fields + 20) * len(strips)
        products.append(
            (flop + fields * elements * transform) / GPU_RATE
            + PASSES * 16 * half * fields * elements / GPU_BANDWIDTH
            + launches * LAUNCH_SECONDS
        )
    owned, spans = -(-s.k // ranks), [span.stop - span.start for span in tiling.spans(times)]
    at_one_time = (2 * s.spins * n**2 + r**2) * s.word  # of G and P at one momentum
    sent = 2 * at_one_time * max(owned * sum(spans), s.k * max(spans)) * (ranks - 1) / ranks
    held = owned / s.k * s.function_bytes  # of G
    # Four products between times and frequencies, on triangles, and an inverse at each frequency.
    dyson = 4 * s.times * held / 8 / GPU_RATE + owned * s.spins * times * 8 * n**3 / INVERSE_RATE
    dyson += DYSON_PASSES * held / GPU_BANDWIDTH
    dyson += owned * (DYSON_LAUNCHES * LAUNCH_SECONDS + 4 * s.spins * EIGENVALUE_SECONDS)
    hartree = owned * 16 * layout.size * n**2 / HOST_RATE
    return {
        "products": max(products),
        "screening": owned * (times * s.flop * r**3 * (2 / INVERSE_RATE + 8 / GPU_RATE) + 80 * LAUNCH_SECONDS),
        "messages": sent / NETWORK + 4 * owned * (ranks - 1) * MESSAGE_SECONDS,
        "Dyson and DIIS": dyson,
        "host": hartree + CHECKPOINT_SIZE * held * (1 / HOST_LINK + 1 / CHECKSUM_RATE + 1 / DISK),
    }


def main() -> None:
    system = System.build(parse(Settings, MNO))
    s, mesh = sizes_of(system, LEAST_CUTOFF), system.mesh
    seeds = np.random.default_rng(0).random((round(s.thc_points / s.operations), 3))
    points = mesh.group.move(seeds)[mesh.group.spatial].swapaxes(0, 1).reshape(-1, 3) % 1
    layout = Layout(SiteMap.of(mesh.group, points), mesh, Device(4, WORKSPACE))
    print(
        f"n = {s.n}, {len(points)} points, {s.screening_functions:.0f} screening functions, {s.k} irreducible k, "
        f"{s.times} times; G has {s.function_bytes / 1e9:.2f} GB"
    )
    for ranks in 1, 2, 4, 8, 16, 32, 56, 112:
        parts = seconds(s, layout, ranks)
        print(
            f"{ranks:4d} GPUs:",
            *(f"{name} {own:.2f}," for name, own in parts.items()),
            f"in all {sum(parts.values()):.2f} s",
        )


if __name__ == "__main__":
    main()
