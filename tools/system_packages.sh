#!/usr/bin/env bash
# Installs what is missing of the system packages for the named needs: core, compiler, g2o, tests.
# Where apt is not allowed it prints the line to run, and fails unless only `tests` are affected, which then skip.
set -euo pipefail
python=${PYTHON:-python3}
missing=()

need() { # PACKAGE, then the command that finds it
  local package=$1
  shift
  "$@" >/dev/null 2>&1 || missing+=("$package")
}
library() { "$python" -c 'import ctypes, sys; ctypes.CDLL(sys.argv[1])' "$1"; }
headers() { test -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h"; }
browser() { command -v chromium || command -v chromium-browser || command -v google-chrome; }

for group in "$@"; do
  case $group in
    core) # The libraries are those without which Open3D does not import.
      need python3-venv "$python" -m ensurepip --version
      need libegl1 library libEGL.so.1
      need libgl1 library libGL.so.1
      need libgomp1 library libgomp.so.1
      need libidn2-0 library libidn2.so.0
      need libudev1 library libudev.so.1
      need libusb-1.0-0 library libusb-1.0.so.0
      need libx11-6 library libX11.so.6
      ;;
    compiler)
      need cmake command -v cmake
      need g++ command -v g++
      need python3-dev headers
      ;;
    g2o) # Its source build clones pybind11, and pip brings it a CMake.
      need g++ command -v g++
      need git command -v git
      need libeigen3-dev test -d /usr/include/eigen3
      need make command -v make
      need python3-dev headers
      ;;
    tests)
      if grep -qs '^ID=ubuntu' /etc/os-release; then need chromium-browser browser; else need chromium browser; fi
      need iproute2 command -v ip
      ;;
  esac
done
[ ${#missing[@]} -gt 0 ] || exit 0

apt() {
  local command=(env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@")
  if [ "$(id -u)" = 0 ]; then "${command[@]}"; else sudo -n "${command[@]}" 2>/dev/null; fi
}
if command -v apt-get >/dev/null && apt update && apt install -y --no-install-recommends "${missing[@]}"; then
  exit 0
fi
echo "System packages are missing. Run: sudo apt-get install ${missing[*]}" >&2
[ "$*" = tests ]
