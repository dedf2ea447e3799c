"""The five equations of GW, for NumPy and CuPy arrays alike. docs/method.md opens with them.

The Coulomb interaction is factorised through Q fitting functions, v = Σ_Q V[Q] V[Q]†. The *vertex* V[i, j, Q] couples
the orbital j at k to the orbital i at k + q. The screened interaction is then W = V (1 + P) V†.

P₀ and Σ are given for one pair (k + q, k), and a `Contraction` sums them over the mesh. On THC's points the vertex is
diagonal, and the same two equations are plain products: see contraction/thc/lattice_products.py.
"""

from scgw_kernel.arrays import Array, add_to_diagonal, array_module, trace
from scgw_kernel.linear_algebra import gram, invert_dissipative, invert_positive


def polarisation(vertex: Array, left: Array, right: Array) -> Array:
    """P₀ = G G, the bubble: P₀[Q, Q'](τ) = −tr( V[Q]† G_{k+q}(β − τ) V[Q'] G_k(τ) ), as (t, Q, Q).

    −G is positive, so each G is given by its roots: −G_{k+q}(β − τ) = A A† and −G_k(τ) = B B†, with `left` = A†
    (t, a, n) and `right` = Bᵀ (t, b, n). Then P₀ = −ρ†ρ, for the transition densities ρ = A† V B. Spinors have 2n
    columns, by component first, and the `vertex` (n, n, Q) acts on each component.
    """
    orbitals, _, functions = vertex.shape
    times, roots = left.shape[:2]
    from_left = left.reshape(-1, orbitals) @ vertex.reshape(orbitals, -1)
    transitions = right[:, None] @ from_left.reshape(times, roots, -1, functions)
    return -gram(transitions.reshape(times, -1, functions))


def screen(bubble: Array) -> tuple[Array, Array]:
    """W = v + v P₀ W, which in the fitting functions is P(iΩ) = (1 − P₀)⁻¹ − 1, for P₀ (B, Q, Q) at one q.

    ln det(1 − P₀) (B,) comes with the inverse, and is returned too.
    """
    identity = array_module(bubble).eye(bubble.shape[-1])
    inverse, log_determinant = invert_positive(identity - bubble)
    return inverse - identity, log_determinant


def self_energy(screened_vertex: Array, green: Array, adjoint_vertex: Array) -> Array:
    """Σ = −G W: Σ_{k+q}(τ) = −Σ_QQ' V[Q] P[Q, Q'](τ) G_k(τ) V[Q']†, as (..., t, n, n), for G (..., t, n, n).

    `screened_vertex` (t, n, n, Q) is V·P, and `adjoint_vertex` (n, Q, n) holds V[i, j, Q]* at [j, Q, i]. With the bare
    V in place of V·P, and γ in place of G, this is exchange.
    """
    orbitals = green.shape[-1]
    propagated = green.reshape(-1, orbitals) @ adjoint_vertex.reshape(orbitals, -1)
    propagated = propagated.reshape(*green.shape[:-2], -1, orbitals)
    return -(screened_vertex.reshape(len(screened_vertex), orbitals, -1) @ propagated)


def phi(bubble: Array, log_determinant: Array) -> Array:
    """The rings of the Luttinger-Ward functional, ½ [ln det(1 − P₀) + tr P₀], as (B,) for P₀ (B, Q, Q) at one q.

    Their mean over q and their sum (1/β) Σ_n are Φ̃. The trace takes out the ring of first order, which is exchange.
    """
    return 0.5 * (log_determinant + trace(bubble).real)


def dyson(frequencies: Array, mu: float, hamiltonian: Array, is_symmetric: bool = False) -> Array:
    """G(iω) = [iω + μ − H₀ − Σ(iω)]⁻¹ at one k, for the `hamiltonian` H₀ + Σ(iω) (S, W, n, n) and ω (W,), in Ha.

    It `is_symmetric`, and so quicker to invert, if H₀ and Σ(τ) are real.
    """
    return invert_dissipative(inverse_green(frequencies, mu, hamiltonian), is_symmetric)


def inverse_green(frequencies: Array, mu: float, hamiltonian: Array) -> Array:
    """G⁻¹(iω) = iω + μ − H₀ − Σ(iω), with the arguments of `dyson`."""
    return add_to_diagonal(-hamiltonian, 1j * frequencies + mu)
