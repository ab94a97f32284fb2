#!/bin/sh
# Makes .venv and installs the project there. Usage: ./bootstrap.sh [extra]
# It builds on a DOLFINx 0.11 that is importable, or else installs the wheel, at pinned versions.
set -eu
cd "$(dirname "$0")"
extra=${1:-}
state=.venv/.bootstrap
stamp="$state/$(cat pyproject.toml constraints.txt | cksum | cut -d' ' -f1)-$extra"

fail() {
    echo "bootstrap: $*" >&2
    exit 1
}

has_dolfinx() {
    "$1" -c 'import mpi4py.MPI, petsc4py, dolfinx, sys
sys.exit(not dolfinx.__version__.startswith("0.11."))' 2>/dev/null
}

fits_wheel() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

# The pins were tested with Python 3.12, so the oldest that fits comes first.
find_python() {
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for name in python3.12 python3.13 python3 python3.14; do
        for candidate in "$name" "$pyenv_root"/versions/*/bin/"$name"; do
            fits_wheel "$candidate" && echo "$candidate" && return
        done
    done
    command -v uv >/dev/null && uv python install 3.12 >&2 && uv python find --system 3.12
}

build_on_dolfinx() {
    # By its path, as the name python3 may mean the new .venv once that exists.
    outer=$(python3 -c 'import sys; print(sys.executable)')
    echo "bootstrap: building on the DOLFINx of $outer"
    "$outer" -m venv .venv || fail "$outer cannot make a venv. Install your system's python3-venv."
    # Unlike --system-site-packages, this also sees a DOLFINx that is itself in a venv.
    packages=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # PyPI's mpi4py looks for MPI under the running venv, so it is told where the outer one is.
    "$outer" - >"$packages/outer-dolfinx.pth" <<'END'
import glob, sys
for path in filter(None, sys.path):
    print(f"import site; site.addsitedir({path!a})")
for path in sorted(glob.glob(glob.escape(sys.prefix) + "/lib/libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {path!a})")
END
}

build_for_wheel() {
    remedy="Install DOLFINx 0.11 (conda install -c conda-forge fenics-dolfinx=0.11), or see docker/."
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "the DOLFINx wheel is for Linux x86_64. $remedy"
    python=$(find_python) || fail "found neither DOLFINx 0.11 nor Python 3.12 or later." \
        "Install such a Python with its venv module (or pyenv, or uv). Or: $remedy"
    echo "bootstrap: installing the DOLFINx wheel for $python"
    "$python" -m venv .venv
    touch "$state/wheel"
}

# An interrupted installation may have left half a package, so it starts again.
if [ -e "$state/unfinished" ]; then
    find .venv -mindepth 1 -maxdepth 1 ! -name .bootstrap -exec rm -rf {} +
    find "$state" -type f ! -name unfinished -delete
fi
[ -e "$stamp" ] && exit 0

if [ -e .venv/pyvenv.cfg ] && [ ! -d "$state" ]; then
    has_dolfinx .venv/bin/python || fail ".venv is your own, and has no DOLFINx 0.11. Move it away."
    touch .venv/.borrowed
fi
mkdir -p "$state"
[ -e .venv/.borrowed ] || touch "$state/unfinished"
if [ ! -e .venv/pyvenv.cfg ]; then
    if has_dolfinx python3; then build_on_dolfinx; else build_for_wheel; fi
fi

if [ -e "$state/wheel" ]; then
    set -- --constraint constraints.txt --editable ".[dolfinx${extra:+,$extra}]"
else
    set -- --editable ".${extra:+[$extra]}"
fi
echo "bootstrap: pip install $*"
.venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"
.venv/bin/python -c 'import dolfinx_qoest'
touch "$stamp"
rm -f "$state/unfinished"
