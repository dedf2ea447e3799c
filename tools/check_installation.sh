#!/usr/bin/env bash
# Install a wheel, and then this repository's git URL, outside the checkout, and run a small job with both commands.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$checkout" source
python -m build --wheel --outdir dist source >build.log
python -m venv environment
export PATH=$work/environment/bin:$PATH
cp "$checkout/examples/helium.toml" .

run_jobs() {
  scgw run helium.toml --out "$1"
  export AIIDA_PATH=$work/$1
  verdi presto --no-broker >/dev/null
  aiida-scgw setup
  aiida-scgw launch bands helium.toml --protocol fast
}

python -m pip install --quiet dist/*.whl
run_jobs from-wheel
python -m pip uninstall --quiet --yes aiida-scgw
python -m pip install --quiet "git+file://$checkout"
run_jobs from-git
