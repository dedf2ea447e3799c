"""The equations written out over all k and q with PySCF's own integrals: no symmetry, no mirror, no quadrature."""

import itertools

import numpy as np
from pyscf.pbc import df, scf

from scgw_kernel.system.system import System


class PlainGW:
    def __init__(self, settings):
        system = System.build(settings)
        self.cell, self.mesh = system.cell, system.mesh
        self.kpts = system.cartesian(system.mesh.points)
        self.fitting = df.GDF(self.cell, self.kpts)
        self.fitting.auxbasis, self.fitting.mesh = system.auxiliary.basis, [17, 17, 17]
        self.fitting.build()
        self.hartree_fock = scf.KRHF(self.cell, self.kpts, exxdiv="ewald")
        self.hartree_fock.with_df, self.hartree_fock.conv_tol = self.fitting, 1e-12
        self.hartree_fock.kernel()

    def shifted(self, k, q):
        return int(self.mesh.index(self.mesh.addresses[k] + self.mesh.addresses[q]))

    def integrals(self, k, q):
        """V^{k,k+q}[Q, i, j]."""
        blocks = self.fitting.sr_loop(self.kpts[[k, self.shifted(k, q)]], compact=False)
        return np.concatenate([real + 1j * imaginary for real, imaginary, _ in blocks]).reshape(
            -1, self.cell.nao, self.cell.nao
        )

    def self_energy(self, green, grid):
        """Σ̃[k, τ] from G[k, τ], both between atomic orbitals."""
        count, sigma = len(self.kpts), np.zeros_like(green)
        for q in range(count):
            blocks = [self.integrals(k, q) for k in range(count)]
            bubble = sum(
                np.einsum("Pij,tik,Qkl,tlj->tPQ", v.conj(), green[k, ::-1], v, green[self.shifted(k, q)], optimize=True)
                for k, v in enumerate(blocks)
            )
            bubble = np.tensordot(grid.boson_to_frequency, -2 / count * bubble[: grid.half], 1)
            screened = np.tensordot(grid.boson_to_time, np.linalg.solve(np.eye(bubble.shape[1]) - bubble, bubble), 1)
            screened = np.concatenate([screened, screened[::-1]])
            for k, v in enumerate(blocks):
                sigma[k] -= (
                    np.einsum("tPQ,Pij,tjk,Qlk->til", screened, v, green[self.shifted(k, q)], v.conj(), optimize=True)
                    / count
                )
        return sigma

    def inverse_dielectric(self, q, wave, frequency):
        """ε⁻¹₀₀ of the Hartree-Fock states by a sum over transitions, at `wave`, a Cartesian image of q."""
        levels, orbitals, filled = self.hartree_fock.mo_energy, self.hartree_fock.mo_coeff, self.cell.nelectron // 2
        amplitudes, gaps = [], []
        for k in range(len(self.kpts)):
            other = self.shifted(k, q)
            density = df.ft_ao.ft_aopair(self.cell, wave[None], kpti_kptj=self.kpts[[k, other]], q=np.zeros(3))
            probe = np.sqrt(4 * np.pi / self.cell.vol) / np.linalg.norm(wave) * density
            elements = orbitals[k].conj().T @ np.concatenate([probe, self.integrals(k, q)]) @ orbitals[other]
            for i, j in itertools.product(range(self.cell.nao), repeat=2):
                if (i < filled) != (j < filled):
                    amplitudes.append(elements[:, i, j])
                    gaps.append(abs(levels[k][i] - levels[other][j]))
        amplitudes, gaps = np.array(amplitudes), np.array(gaps)
        bubble = -2 / len(self.kpts) * amplitudes.conj().T * (gaps / (gaps**2 + frequency**2)) @ amplitudes
        local_fields = bubble[0, 1:] @ np.linalg.solve(np.eye(len(bubble) - 1) - bubble[1:, 1:], bubble[1:, 0])
        return 1 + (bubble[0, 0] + local_fields).real
