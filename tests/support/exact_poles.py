"""G₀W₀ and QSGW of a closed-shell molecule as sums over the poles of the RPA, with PySCF's integrals."""

import numpy as np
from pyscf import dft, lib
from scipy.optimize import brentq

from scgw_kernel.system.system import System


class ExactPoles:
    def __init__(self, settings, functional):
        system = System.build(settings)
        self.mean_field = dft.RKS(system.cell, xc=functional).density_fit(system.auxiliary.basis)
        self.mean_field.grids.level, self.mean_field.conv_tol = 4, 1e-11
        self.mean_field.run()
        self.filled = system.cell.nelectron // 2
        self.integrals = np.concatenate([lib.unpack_tril(block) for block in self.mean_field.with_df.loop()])

    def self_energy(self, levels, orbitals, broadening=0.0):
        """H₀ + J + Σ_x in the orbitals, and the function E → Re Σ̃(E + i·broadening)."""
        filled, pairs = self.filled, orbitals.T @ self.integrals @ orbitals
        gaps = (levels[filled:] - levels[:filled, None]).ravel()
        coupling = pairs[:, :filled, filled:].reshape(len(pairs), -1) * np.sqrt(gaps)
        squares, modes = np.linalg.eigh(np.diag(gaps**2) + 4 * coupling.T @ coupling)
        amplitudes = np.einsum("Pij,Ps->ijs", pairs, np.sqrt(2) * coupling @ modes / squares**0.25)
        poles = levels[:, None] + np.sign(np.arange(len(levels)) - filled + 0.5)[:, None] * np.sqrt(squares)
        coulomb, exchange = self.mean_field.get_jk(dm=2 * orbitals[:, :filled] @ orbitals[:, :filled].T)
        static = orbitals.T @ (self.mean_field.get_hcore() + coulomb - exchange / 2) @ orbitals
        return static, lambda e: np.einsum(
            "ims,jms->ij", amplitudes * (1 / (e + 1j * broadening - poles)).real, amplitudes
        )

    def g0w0(self, band, near):
        """E, Σ_c and Z of the root within 2 mHa of `near`."""
        static, sigma = self.self_energy(self.mean_field.mo_energy, self.mean_field.mo_coeff)
        energy = brentq(lambda e: (static + sigma(e))[band, band] - e, near - 2e-3, near + 2e-3)
        slope = (sigma(energy + 1e-5) - sigma(energy - 1e-5))[band, band] / 2e-5
        return energy, energy - static[band, band], 1 / (1 - slope)

    def qsgw(self, mode, broadening):
        levels, orbitals = self.mean_field.mo_energy, self.mean_field.mo_coeff
        for _ in range(40):
            static, sigma = self.self_energy(levels, orbitals, broadening)
            rows = np.array([sigma(level)[index] for index, level in enumerate(levels)])
            potential = (rows + rows.T) / 2
            if mode == "b":
                potential = sigma(levels[self.filled - 1 : self.filled + 1].mean())
                np.fill_diagonal(potential, rows.diagonal())
            levels, rotation = np.linalg.eigh(static + potential)
            orbitals = orbitals @ rotation
        return levels
