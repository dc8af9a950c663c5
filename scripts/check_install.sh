#!/usr/bin/env bash
# Install the last commit as a wheel and from a git URL, each into a new environment, and run the main
# job outside the checkout.
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=1
unset PYTHONPATH

# Install $2 into the environment of the folder $1, and use it there.
try() {
    "$1/env/bin/python" -m pip install "$2"
    (
        cd "$1"
        env/bin/trajsim "${main_job[@]}"
        env/bin/trajsim check runs/half.h5 | grep '^PASS'
    )
    echo "Installed and ran: $2"
}

make_environment "$scratch/wheel/env"
git clone --quiet . "$scratch/source"
"$scratch/wheel/env/bin/python" -m pip wheel --no-deps --wheel-dir "$scratch/dist" "$scratch/source"
try "$scratch/wheel" "$scratch"/dist/trajsim-*.whl

make_environment "$scratch/git/env"
try "$scratch/git" "git+file://$scratch/source"
