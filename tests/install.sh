#!/usr/bin/env bash
# Install the committed package from a built wheel and from a git URL, and run the example outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone -q "$checkout" source
cp source/examples/respiratory.py .
"${PYTHON:-python3}" -m venv env
env/bin/python -m pip wheel -q --no-deps -w wheels ./source
rm -rf source
for origin in wheels/*.whl "git+file://$checkout"; do
    env/bin/python -m pip install -q "$origin"
    env/bin/python respiratory.py | grep "This average.* 502\.54"
    env/bin/python -c "import macv_sm; assert 'Davis' in macv_sm.datasets.credits()"
    env/bin/python -m pip uninstall -q -y macv-sm
done
