#!/bin/sh
# Installs the pinned third-party clients that the tests use, in .tools/clients.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
target=$here/../../.tools/clients
rm -rf "$target"
mkdir -p "$target"
python3 -m pip install --quiet --disable-pip-version-check --target "$target/python" --requirement "$here/requirements.txt"
cp "$here/package.json" "$here/package-lock.json" "$target"
(cd "$target" && npm ci --loglevel=error --ignore-scripts --no-audit --no-fund)
touch "$target/installed"
