#!/usr/bin/env bash
# launch.sh NAME ARGUMENTS...: `aiida-scgw launch ARGUMENTS...` in an AiiDA profile of its own that needs no services.
# The plot and the report go to .demo/NAME.png and .demo/NAME.html.
set -euo pipefail
cd "$(dirname "$0")/.."
export AIIDA_PATH=$PWD/.demo
mkdir -p "$AIIDA_PATH"
name=$1
shift

if ! verdi profile show demo >/dev/null 2>&1; then
  verdi presto --profile-name demo --no-broker
  verdi computer configure core.local localhost --non-interactive --no-use-login-shell --safe-interval 0
fi
aiida-scgw setup
aiida-scgw launch "$@" | tee ".demo/$name.log"

process=$(sed -n 's/.*stored as process \([0-9]*\).*/\1/p' ".demo/$name.log")
verdi data scgw plot "$process" --output ".demo/$name.png"
aiida-scgw report "$process" --output ".demo/$name.html"
echo "To look around: export AIIDA_PATH=$AIIDA_PATH; $(command -v verdi) data scgw list"
