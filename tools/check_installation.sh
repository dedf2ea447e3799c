#!/usr/bin/env bash
# Install a wheel outside the checkout, and run a small job with both commands. The git URL must install the same files.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
# The jobs must see only what is installed. They compile the few of its modules that they import.
unset PYTHONPATH PYTHONDONTWRITEBYTECODE

git clone --quiet "$checkout" source
python -m build --wheel --outdir dist source >build.log
python -m venv environment
export PATH=$work/environment/bin:$PATH
cp "$checkout/examples/helium.toml" .

# The names and hashes of the installed files, without the note of where they came from.
installed_files() {
  grep -v direct_url.json environment/lib/python*/site-packages/aiida_scgw-*.dist-info/RECORD | sort
}

python -m pip install --quiet --no-compile dist/*.whl
installed_files >from-wheel.txt
scgw run helium.toml --out helium
export AIIDA_PATH=$work
verdi presto --no-broker >/dev/null
aiida-scgw setup
aiida-scgw launch bands helium.toml --protocol fast

python -m pip uninstall --quiet --yes aiida-scgw
python -m pip install --quiet --no-compile "git+file://$checkout"
installed_files | diff from-wheel.txt -
