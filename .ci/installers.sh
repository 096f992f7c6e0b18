# How the checks get the programs that they need. They source this file from the checkout's root.

require() {  # a command, and the Debian packages that provide it
    command -v "$1" >/dev/null ||
        { apt-get update --quiet && apt-get install --quiet --yes --no-install-recommends "${@:2}"; }
}

conda_python() {  # a folder, Python's version, and more options for micromamba
    command -v micromamba >/dev/null || { echo "Install micromamba first." >&2; exit 1; }
    micromamba create --quiet --yes --prefix "$1" --channel conda-forge "python=$2" "${@:3}"
}

# Unlike pip, uv can pick the oldest versions, and those of another platform.
uv() {
    [ -x .venv-uv/bin/uv ] || { python3 -m venv .venv-uv && .venv-uv/bin/pip install --quiet uv; }
    .venv-uv/bin/uv --quiet "$@"
}
