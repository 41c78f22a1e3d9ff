#!/usr/bin/env bash
# Installs the committed project from a wheel and from a git URL, each into a new environment outside the checkout,
# and runs every command there but trace, which has `make trace-test`.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export RISDFRC_CACHE=$work/cache

git clone -q "$root" "$work/source"
"$PYTHON" -m build --outdir "$work/dist" "$work/source" >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }

check() (
    mkdir "$work/$1" && cd "$work/$1"
    "$PYTHON" -m venv env
    env/bin/pip install -q -c "$root/constraints.txt" "$2"
    env/bin/risdfrc --version
    env/bin/risdfrc solve --method ppo --out design.mat --plot design.png
    env/bin/risdfrc compare --instances 5 --out results
    # A star marks a shipped score.
    grep -q 'admm-mm &.*{\*}' results/table.tex
    env/bin/risdfrc train --scenario small --steps 4000 --validation-instances 2 --out run
    env/bin/risdfrc reproduce --figure 3 --draws 2 --out figures
    env/bin/risdfrc sweep --methods aim --vary power_dbw=10,20 --instances 2 --out sweep
    env/bin/risdfrc export --suite street --instances 2 --out street.mat
    env/bin/risdfrc solve --scenario linear --method ppo
    env/bin/risdfrc benchmark --parts envs start --draws 1
    ls design.mat design.png results/report.html run/weights.npz figures/fig3.png sweep/sweep.pdf street.mat
    echo "$1: passed"
)

check wheel "$work"/dist/*.whl
check git "git+file://$root"
