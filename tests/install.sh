#!/usr/bin/env bash
# Install the committed package from a wheel, a source archive and a git URL, and run the example outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone -q "$checkout" source
cp source/examples/respiratory.py source/tests/without_extras.py .
"${PYTHON:-python3}" -m venv env
"${PYTHON:-python3}" -m venv tools
tools/bin/python -m pip install -q build twine
tools/bin/python -m build -o dist source > /dev/null
tools/bin/python -m twine check --strict dist/*
rm -rf source

check() {
    env/bin/python -m pip install -q --no-cache-dir "$1"
    env/bin/python respiratory.py | grep "This average.* 502\.54"
    env/bin/python -c "import macv_sm; assert 'Davis' in macv_sm.datasets.credits(); macv_sm.show_versions()" | grep "^kernel *$2"
    env/bin/python without_extras.py
    if [ "$2" = compiled ]; then env/bin/python -I "$checkout/tests/installed_wheel.py"; fi
    env/bin/python -m pip uninstall -q -y macv-sm
}
check dist/*.whl compiled
check dist/*.tar.gz compiled
check "git+file://$checkout" compiled
if command -v clang > /dev/null; then CC=clang LDSHARED="clang -shared" check "git+file://$checkout" compiled; fi
CC=no-such-compiler check "git+file://$checkout" "NumPy (no compiled"
