#!/usr/bin/env bash
# Usage: tests/install.sh BIN, from the repository's root. BIN holds the development tools.
set -euo pipefail
root=$PWD
tools=$(cd "$1" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

try() {
    "$tools/python" -m venv "$work/$1"
    "$work/$1/bin/pip" install --quiet --disable-pip-version-check "$2"
    mkdir "$work/$1-empty"
    (
        cd "$work/$1-empty"
        PATH=$work/$1/bin:$PATH
        mosaicctl testbed field --cycles 1 --report run.html | tee field.txt
        grep -q "Required   16 of 16" field.txt
        mosaicctl testbed survey --cycles 1 | tee survey.txt
        grep -q "Required   6 of 6" survey.txt
        mosaicctl systemd units
    )
}

"$tools/python" -m build --outdir "$work/dist" "$root" > "$work/build.log" 2>&1 ||
    { cat "$work/build.log"; exit 1; }
try wheel "$(echo "$work"/dist/*.whl)"
MOSAICD_BIN=$work/wheel/bin "$tools/pytest" -q tests/daemon/test_tutorial.py
try git "git+file://$root"
