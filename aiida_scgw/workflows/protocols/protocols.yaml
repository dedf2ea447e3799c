# Each protocol gives its differences from `common`. docs/validation.md has the errors to expect.
# kpoint_spacing is in 1/Å, with the factor 2π. The tolerances are those of scgw.kmesh_convergence, in eV and Ha.
# `bases` are those of scgw.basis_sweep. scgw.gap climbs the `series`, and the meshes from `coarsest_spacing` on.
default: balanced

common:
  coarsest_spacing: 0.7
  series: [x2c-SV(P)all, x2c-TZVPall, x2c-QZVPall]
  parameters:
    hamiltonian: {polarise_semicore: true, polarise_metals: true}
    solver: {beta: 700, start: pbe, finite_size: screened}
  # For electronic_type = metal.
  metal:
    spacing_factor: 0.75
    parameters:
      solver: {beta: 100}

protocols:
  fast:
    kpoint_spacing: 0.55
    gap_tolerance: 0.15
    energy_tolerance: 5.0e-3
    bases: [gth-szv, gth-dzvp]
    series: [gth-dzvp, gth-tzv2p, gth-qzv3p]
    beyond_argon:
      bases: [gth-szv-molopt-sr, gth-dzvp-molopt-sr]
      series: [gth-dzvp-molopt-sr, gth-tzv2p-molopt-uzh]
    # If the pseudopotential of an element would split a shell, as that of Zn parts 3d from 3s and 3p.
    with_split_shells:
      bases: [x2c-SV(P)all, x2c-TZVPall]
      series: [x2c-SV(P)all, x2c-TZVPall, x2c-QZVPall]
      hamiltonian: {basis: x2c-SV(P)all, relativistic: sfx2c}
    parameters:
      solver: {energy_tolerance: 1.0e-4, thc_accuracy: 3.0e-3}

  balanced:
    kpoint_spacing: 0.42
    gap_tolerance: 0.08
    energy_tolerance: 2.0e-3
    bases: [x2c-SV(P)all, x2c-TZVPall]
    parameters:
      hamiltonian: {basis: x2c-TZVPall, relativistic: sfx2c}
      solver: {energy_tolerance: 1.0e-4, thc_accuracy: 3.0e-3}

  stringent:
    kpoint_spacing: 0.34
    gap_tolerance: 0.04
    energy_tolerance: 1.0e-3
    bases: [x2c-SV(P)all, x2c-TZVPall, x2c-QZVPall]
    parameters:
      hamiltonian: {basis: x2c-TZVPall, relativistic: sfx2c}
      solver: {energy_tolerance: 1.0e-6, thc_accuracy: 1.0e-3}
