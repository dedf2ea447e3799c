"""The ladders of many pairs, with a few applications of K and no matrix of all pairs.

A static potential excites the amplitudes X = D⁻¹ ρ. K is applied to those, and replaced by the separable kernel

    K̃ = U A⁻¹ U†,        U = K X,    A = X† K X,

which acts on them as K does. Its ladders are summed to all orders by `ladders.separable_gain`. That is Schwinger's
variational principle: the static response is right through the second order in K, and the bubble stays that of a
Hermitian H. A second *block* of amplitudes, ρ itself, makes the response right at high frequencies too.
"""

import numpy as np

from scgw_kernel.arrays import adjoint, as_real_rows, batches, hermitian_part
from scgw_kernel.gw import ladders
from scgw_kernel.gw.ladders import Pairs, Unstable
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend

# Combinations of amplitudes fade out below this multiple of the rounding in their overlaps.
DEPENDENT = 100.0
# What the sum of the ladders has alive at one frequency, in bytes for each element of a matrix between the columns.
BYTES_PER_ELEMENT = 100
# A lane takes no more frequencies than this at once.
MOST_FREQUENCIES = 8


def separable_ladders(pairs: Pairs, frequencies: np.ndarray, blocks: int, ratio: float, host: Backend) -> np.ndarray:
    """ΔP₀ (B, Q + p, Q + p) at the frequencies Ω (B,). The pairs are sorted by energy.

    `ratio` is that between successive energies at which the pairs are gathered: see `_gathered`.
    """
    energies = pairs.energies - pairs.constant
    size = pairs.densities.shape[1]
    if energies[0] <= 0:
        raise Unstable
    columns, denominator, shift = _separable_kernel(pairs, energies, blocks, host)
    nodes, sums = _gathered(columns, energies + shift, ratio, host)
    del columns

    def combined(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Σ_j weights[b, j] matrices[j], in double precision."""
        total = np.empty((len(weights), *matrices.shape[1:]), np.result_type(matrices.dtype, float))
        for rows in batches(matrices.shape[1], host.batch_size(2 * matrices[:, 0].nbytes)):
            part = matrices[:, rows].astype(total.dtype)
            total[:, rows] = (weights @ as_real_rows(part)).view(total.dtype).reshape(-1, *part.shape[1:])
        return total

    # H = D − U A⁻¹ U† is positive if A − U† D⁻¹ U is.
    if np.linalg.eigvalsh(denominator - combined(1 / nodes[None], sums[:, size:, size:])[0])[0] <= 0:
        raise Unstable

    # The constant χ_W moves all pairs alike. The rest of K acts between the pairs so moved.
    moved = ladders.response(nodes, frequencies) - ladders.response(nodes - shift + pairs.constant, frequencies)
    gain = combined(moved, sums[:, :size, :size])

    def add(part: slice) -> None:
        resolvent = 1 / (nodes - 1j * frequencies[part, None])
        real, imaginary = np.split(combined(np.vstack([resolvent.real, resolvent.imag]), sums), 2)
        term = ladders.separable_gain(real + 1j * imaginary, denominator)
        gain[part] += term if gain.dtype.kind == "c" else term.real

    in_workspace = int(host.memory / host.lanes / (BYTES_PER_ELEMENT * sums[0].size))
    at_once = min(in_workspace, MOST_FREQUENCIES, -(-len(frequencies) // host.lanes))
    host.run(add, batches(len(frequencies), at_once))
    return gain


def _separable_kernel(
    pairs: Pairs, energies: np.ndarray, blocks: int, host: Backend
) -> tuple[np.ndarray, np.ndarray, float]:
    """[ρ U] (N, Q + p + r), A (r, r) and a shift s in Ha, with K ≈ U A⁻¹ U† − s.

    Without its long range K is not positive, and A⁻¹ could be large for no good reason. The shift is the least that
    keeps the kernel on the other amplitudes below its largest value on these.
    """
    densities = pairs.densities
    (count, size) = pairs.densities.shape
    rounding = DEPENDENT * np.finfo(densities.dtype).eps
    columns = spill.zeros((count, (1 + blocks) * size), densities.dtype)
    amplitudes = spill.zeros((count, blocks * size), densities.dtype)
    images = columns[:, size:]
    columns[:, :size] = densities
    factors = (energies[0] / energies).astype(densities.real.dtype)[:, None]
    for block in range(blocks):
        new = np.s_[:, block * size : (block + 1) * size]
        np.multiply(1 if block else factors, densities, out=amplitudes[new])
        images[new] = pairs.attraction(amplitudes[new])

    values, vectors = np.linalg.eigh(_product(amplitudes, amplitudes, host))
    normalise = vectors / np.sqrt(values.clip(0) + rounding * values[-1])
    overlap, kernel, square = (
        hermitian_part(adjoint(normalise) @ matrix @ normalise)
        for matrix in (
            vectors * values @ adjoint(vectors),
            _product(amplitudes, images, host),
            _product(images, images, host),
        )
    )
    largest = float(np.abs(np.linalg.eigvalsh(kernel)).max()) or 1.0
    shift = max(0.0, float(np.linalg.eigvalsh((square - kernel @ kernel) / largest - kernel)[-1]))
    for rows in batches(count, host.batch_size(images[0].nbytes)):
        images[rows] = (images[rows] + shift * amplitudes[rows]) @ normalise.astype(images.dtype)
    # What has faded out gets a denominator of its own, which keeps it harmless.
    return columns, kernel + shift * overlap + (shift + largest) * (np.eye(len(overlap)) - overlap), shift


def _product(left: np.ndarray, right: np.ndarray, host: Backend) -> np.ndarray:
    """left† right for two arrays (N, r), summed in double precision."""
    total = np.zeros((left.shape[1], right.shape[1]), np.result_type(left.dtype, float))
    at_once = max(left.shape[1], host.batch_size(left[0].nbytes))
    for term in host.map(lambda rows: adjoint(left[rows]) @ right[rows], batches(len(left), at_once)):
        total += term
    return total


def _gathered(columns: np.ndarray, energies: np.ndarray, ratio: float, host: Backend) -> tuple[np.ndarray, np.ndarray]:
    """Energies E (J,) and matrices M (J, r, r), with C† f(D) C ≈ Σ_j f(E_j) M_j for columns C (N, r) and a smooth f.

    Each pair is shared between the two nearest powers of `ratio`, so that 1/D is exact. All frequencies then cost
    little more than one.
    """
    lowest, highest = np.log(energies[[0, -1]]) / np.log(ratio)
    nodes = ratio ** np.arange(np.floor(lowest) - 1, np.ceil(highest) + 2)
    ends = np.searchsorted(energies, nodes)
    used = [j for j in range(1, len(nodes) - 1) if ends[j + 1] > ends[j - 1]]
    sums = spill.zeros((len(used), columns.shape[1], columns.shape[1]), columns.dtype)

    def fill(place: int) -> None:
        j = used[place]
        rows = slice(ends[j - 1], ends[j + 1])
        shares = np.interp(-1 / energies[rows], -1 / nodes[j - 1 : j + 2], [0, 1, 0])
        weighted = columns[rows] * np.sqrt(shares).astype(columns.real.dtype)[:, None]
        sums[place] = hermitian_part(adjoint(weighted) @ weighted)

    host.run(fill, range(len(used)))
    return nodes[used], sums
