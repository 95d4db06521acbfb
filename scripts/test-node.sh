#!/usr/bin/env bash
# Runs the unit and integration tests on another major version of Node, which micromamba gets from conda-forge.
# Usage: test-node.sh VERSION
set -euo pipefail
cd "$(dirname "$0")/.."

prefix=${XDG_CACHE_HOME:-$HOME/.cache}/kedge/node-$1
if [[ ! -x $prefix/bin/node ]]; then
  command -v micromamba >/dev/null || { echo 'this needs micromamba, to install Node' >&2; exit 1; }
  micromamba create -q -y -p "$prefix" -c conda-forge "nodejs=$1"
fi
# Only Node itself, as the prefix also holds other programs that the tests use.
mkdir -p "$prefix/only-node"
ln -sf ../bin/node "$prefix/only-node/node"
export PATH=$prefix/only-node:$PATH
node --version
node scripts/prepare.mjs
exec node node_modules/vitest/vitest.mjs run test/unit test/integration
