#!/usr/bin/env bash
# Installs the last commit as users do, each time in a fresh environment, and uses it in an empty folder.
#
#   scripts/check-install.sh [wheel] [git] [lowest]     (default: all three)
#
# wheel    a built wheel, on $NEWEST_PYTHON (default python3)
# git      a git URL, on $OLDEST_PYTHON (default python3.11)
# lowest   exactly the lower bounds in pyproject.toml, on $OLDEST_PYTHON, with the tests in $TESTS
#
# Set SCRATCH to a folder to keep the environments.
set -euo pipefail

repository=$(cd "$(dirname "$0")/.." && pwd)
oldest=${OLDEST_PYTHON:-python3.11}
newest=${NEWEST_PYTHON:-python3}
tests=${TESTS:-tests/config tests/models tests/runner tests/cli}
scratch=${SCRATCH:-$(mktemp -d)}
[[ -n ${SCRATCH:-} ]] || trap 'rm -rf "$scratch"' EXIT

install() { "$place/venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check "$@"; }

# NAME PYTHON: makes $place, with an environment, a clone and an empty folder.
prepare() {
    place=$scratch/$1
    rm -rf "$place"
    mkdir -p "$place/empty"
    "$2" -m venv "$place/venv"
    git clone --quiet "$repository" "$place/source"
    export GLRSIM_CACHE=$place/cache
    echo "== $1, $("$2" --version)"
}

use() (
    cd "$place/empty"
    PATH=$place/venv/bin:$PATH
    glrsim init lognormal_queue
    glrsim run lognormal_queue.yaml --quiet --jobs 1
    test -s results/lognormal_queue/report.html
    glrsim reproduce discrepancy-sine glynn-dtmc --quiet
    test -s results/reproduce-quick/report.html

    # A second process must load the compiled kernels, which rests on Numba's internals.
    glrsim init mm1k
    glrsim run mm1k.yaml --quiet --jobs 1 >/dev/null
    ls -i "$GLRSIM_CACHE"/*.kernel >kernels.txt
    glrsim run mm1k.yaml --quiet --jobs 1 --force >/dev/null
    ls -i "$GLRSIM_CACHE"/*.kernel | diff kernels.txt -  # a kernel compiled again is a new file
)

check_wheel() {
    prepare wheel "$newest"
    "$place/venv/bin/python" -m pip wheel --quiet --no-deps --wheel-dir "$place/dist" "$place/source"
    install "$place"/dist/*.whl
    use
}

check_git() {
    prepare git "$oldest"
    install "git+file://$place/source"
    use
}

check_lowest() {
    prepare lowest "$oldest"
    "$oldest" - "$place/source/pyproject.toml" >"$place/lowest.txt" <<'PYTHON'
import sys, tomllib

with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
print("\n".join(project["dependencies"] + extras["dask"] + extras["slurm"]).replace(">=", "=="))
PYTHON
    install --constraint "$place/lowest.txt" --editable "$place/source[test]"
    use
    # shellcheck disable=SC2086  # several paths
    (cd "$place/source" && "$place/venv/bin/python" -m pytest --quiet $tests)
}

(($#)) || set -- wheel git lowest
for check in "$@"; do
    case $check in
    wheel | git | lowest) "check_$check" ;;
    *) echo "unknown check '$check'. Choose from: wheel, git, lowest." >&2 && exit 2 ;;
    esac
done
echo "All installs work."
