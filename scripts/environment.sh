# Sourced by the other scripts: makes .venv, keeps it current, and finds Qt's system libraries.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
BIN=$ROOT/.venv/bin
OLDEST=$(cat "$ROOT/.python-version")

QT_PACKAGES=(
  libgl1 libegl1 libgl1-mesa-dri libglib2.0-0 libdbus-1-3 libfontconfig1 fonts-dejavu-core
  libxkbcommon0 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1
  libxcb-randr0 libxcb-render-util0 libxcb-shape0
)

fail() {
  echo "$*" >&2
  exit 1
}

# Installs these Debian packages when run as root; otherwise names the missing ones, and stops.
need_packages() {
  [ "$(uname)" = Linux ] || return 0
  if ! command -v dpkg-query >/dev/null; then
    local libraries
    libraries=$(find "$ROOT/.venv" -name libqxcb.so -exec ldd {} + | awk '/not found/ {print $1}' | sort -u | xargs)
    [ -z "$libraries" ] || fail "Qt needs these system libraries; install their packages: $libraries"
    return 0
  fi
  local missing=() package
  for package in "$@"; do
    # Newer releases add "t64" to some names.
    { dpkg-query -W -f '${Status}\n' "$package" "${package}t64" 2>/dev/null || true; } |
      grep 'ok installed' >/dev/null || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  [ "$(id -u)" = 0 ] ||
    fail "System packages are missing. Run this, then try again:"$'\n'"sudo apt-get install ${missing[*]}"
  echo "Installing ${missing[*]}" >&2
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Whether a Python is at least the one that .python-version names.
is_new_enough() {
  "$1" -c 'import sys; sys.exit(sys.version_info < tuple(map(int, sys.argv[1].split("."))))' \
    "$OLDEST" 2>/dev/null
}

# Installs the project with one extra, unless that was done since pyproject.toml last changed.
need_venv() {
  local stamp=$ROOT/.venv/installed-$1 python
  if [ ! -x "$BIN/pip" ] || ! is_new_enough "$BIN/python"; then
    for python in ${PYTHON:+"$PYTHON"} "python$OLDEST" python3 python ""; do
      [ -n "$python" ] || fail "Python $OLDEST is needed. Install it, or set PYTHON to its path."
      is_new_enough "$python" && break
    done
    [ ! -e "$ROOT/.venv" ] || echo "Making $ROOT/.venv again, for Python $OLDEST or later." >&2
    "$python" -c 'import ensurepip' 2>/dev/null || need_packages "python$OLDEST-venv"
    "$python" -m venv --clear "$ROOT/.venv"
  fi
  # An editable install keeps a copy of the manifest.
  if ! cat "$ROOT/pyproject.toml" "$ROOT/napari.yaml" | cmp -s - "$stamp"; then
    echo "Installing into $ROOT/.venv. The first time takes a few minutes." >&2
    "$BIN/python" -m pip install --quiet --editable "$ROOT[$1]"
    cat "$ROOT/pyproject.toml" "$ROOT/napari.yaml" > "$stamp"
  fi
}
