#!/usr/bin/env bash
# Install each of the named Debian packages whose program is missing. If that is not possible, print the command to run.
# usage: install_system_packages.sh [--required] PACKAGE...
# With --required, the script fails in CI if a package is still missing.
set -euo pipefail
status=0
if [ "${1:-}" = --required ]; then
  status=1
  shift
fi

present() {
  case $1 in
    rubberband-cli) command -v rubberband ;;
    tap-plugins) (IFS=:; for folder in ${LADSPA_PATH:-} /usr/lib/ladspa /usr/local/lib/ladspa; do
      [ -e "$folder/tap_reverb.so" ] && exit 0
    done; exit 1) ;;
    chromium) command -v chromium || command -v chromium-browser || command -v google-chrome ;;
    *) command -v "$1" ;;
  esac > /dev/null
}

missing=()
for package in "$@"; do
  present "$package" || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=(env)
[ "$(id -u)" = 0 ] || as_root=(sudo -n env)
if command -v apt-get > /dev/null && "${as_root[@]}" true 2> /dev/null; then
  echo "Installing with apt-get: ${missing[*]}"
  "${as_root[@]}" apt-get -qq update || true
  "${as_root[@]}" DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends "${missing[@]}" > /dev/null && exit 0
fi
echo "Missing: ${missing[*]}. On Debian or Ubuntu, run: sudo apt-get install ${missing[*]}" >&2
echo "On macOS, run: brew install ffmpeg rubberband" >&2
[ "$status" = 0 ] || [ -n "${CI:-}" ] || status=0  # Outside CI, the tests that need a missing tool are skipped.
exit "$status"
