#!/usr/bin/env bash
# Write a small file of each kind, and an AiiDA archive, for later releases to open: write_format_fixtures.sh tests/formats/v2
set -euo pipefail
mkdir -p "$1"
target=$(cd "$1" && pwd)
example=$(cd "$(dirname "$0")/.." && pwd)/examples/helium.toml
work=$(mktemp -d /tmp/scgw-XXXX)
trap 'rm -rf "$work"' EXIT
cd "$work"

sed 's/^kmesh = .*/kmesh = 2/; s/^points = .*/points = 10\nenergies = 51/' "$example" >input.toml
sed 's/^beta = .*/&\nmethod = "thc"\nmax_iterations = 2/' input.toml >thc.toml
scgw run input.toml --out df
scgw run thc.toml --out thc || test $? = 3
cp input.toml df/{integrals.h5,solution.h5,spectra.h5,result.json} "$target"
mkdir "$target/unfinished-thc"
cp -r thc/{integrals.h5,checkpoint} "$target/unfinished-thc"

export AIIDA_PATH=$work
verdi presto --no-broker
verdi computer configure core.local localhost --non-interactive --no-use-login-shell --safe-interval 0
aiida-scgw setup --executable scgw
aiida-scgw launch bands input.toml --protocol fast --label fixture
verdi archive create --nodes fixture --exclude-logs -- "$target/bands.aiida"
