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
  local extras=${1:-} build stamp python
  # A change to any of these means a new install, which builds the native kernel again.
  local sources=("$root"/{pyproject.toml,CMakeLists.txt} "$root"/hhjax/kernels/{*.h,cpu/*})
  build=$({ echo "$root"; cat "${sources[@]}"; } | cksum | cut -d' ' -f1)
  stamp=$venv/.installed-$build-$extras
  [ -e "$stamp" ] && return
  echo "Setting up $venv. This takes a minute or two, once." >&2
  if [ ! -x "$venv/bin/pip" ]; then
    python=$(find_python)
    "$python" -m venv "$venv" >&2
  fi
  # Stamps of other sources must go, or a return to those would keep this build.
  find "$venv" -maxdepth 1 -name '.installed-*' ! -name ".installed-$build-*" -delete
  if ! "$venv/bin/python" -m pip install --editable "$root${extras:+[$extras]}" >"$venv/install.log" 2>&1; then
    tail -n 30 "$venv/install.log" >&2
    return 1
  fi
  touch "$stamp"
}
