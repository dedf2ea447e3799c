#!/usr/bin/env bash
# Silicon from its CIF file to the gap, in an AiiDA profile of its own that needs no services.
set -euo pipefail
cd "$(dirname "$0")/.."
export AIIDA_PATH=$PWD/.demo
mkdir -p "$AIIDA_PATH"

if ! verdi profile show demo >/dev/null 2>&1; then
  verdi presto --profile-name demo --no-broker
  verdi computer configure core.local localhost --non-interactive --no-use-login-shell --safe-interval 0
fi
aiida-scgw setup
aiida-scgw launch bands examples/Si.cif --protocol fast | tee .demo/launch.log

process=$(sed -n 's/.*stored as process \([0-9]*\).*/\1/p' .demo/launch.log)
verdi data scgw plot "$process" --output .demo/bands.png
aiida-scgw report "$process" --output .demo/report.html
echo "To look around: export AIIDA_PATH=$AIIDA_PATH; $(command -v verdi) data scgw list"
