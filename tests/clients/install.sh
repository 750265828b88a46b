#!/bin/sh
# Installs the pinned Python and Node packages into this folder, unless they are there already.
# A copy of each list records what was last installed in full.
set -eu
cd "$(dirname "$0")"
mkdir -p .installed

if ! cmp -s requirements.txt .installed/requirements.txt ||
    ! .installed/python/bin/python -c '' 2>/dev/null; then
    python3 -m venv --clear .installed/python
    .installed/python/bin/python -m pip install --quiet --disable-pip-version-check \
        --requirement requirements.txt
    cp requirements.txt .installed/
fi

if ! cmp -s package-lock.json node_modules/.installed.json; then
    npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error
    cp package-lock.json node_modules/.installed.json
fi
