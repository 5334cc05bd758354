# Sourced by the other scripts. `prepare EXTRAS` makes or updates the local virtual environment.
# PYTHON chooses the interpreter, and HHJAX_VENV the folder.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${HHJAX_VENV:-$root/.venv}

find_python() {
  local candidate
  for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "hhjax needs Python 3.11 or newer. Install one, or give its path as PYTHON." >&2
  return 2
}

prepare() {
  local extras=${1:-} stamp python
  stamp=$venv/.installed-$({ echo "$root $extras"; cat "$root/pyproject.toml"; } | cksum | cut -d' ' -f1)
  [ -e "$stamp" ] && return
  echo "Setting up $venv. This takes a minute or two, once." >&2
  if [ ! -x "$venv/bin/pip" ]; then
    python=$(find_python)
    "$python" -m venv "$venv" >&2
  fi
  if ! "$venv/bin/python" -m pip install --editable "$root${extras:+[$extras]}" >"$venv/install.log" 2>&1; then
    tail -n 30 "$venv/install.log" >&2
    return 1
  fi
  touch "$stamp"
}
