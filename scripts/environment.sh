# Sourced by the other scripts, with $extras set: makes .venv, installs torchquat into it, and keeps
# the native kernels in step with their sources.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$root/.venv/bin/python
stamp=$root/.venv/installed-$extras

if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing torchquat[$extras] into $root/.venv; torch is large, so this takes minutes." >&2
    [ -x "$python" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
    # One call, so that pip picks a torch and a torchvision that match.
    "$python" -m pip install --quiet --editable "$root[$extras]"
    cp "$root/pyproject.toml" "$stamp"
fi
"$python" "$root/torchquat/_backends/native/build.py" --if-stale
