#!/usr/bin/env bash
# Unpack the freely licensed soundtracks in Debian's game packages into a folder. Nothing is installed.
# usage: get_music.sh FOLDER [PACKAGE...]
set -euo pipefail
if [ $# = 0 ] || ! command -v apt-get > /dev/null; then
  echo "usage, on Debian or Ubuntu: $0 FOLDER [PACKAGE...]" >&2
  exit 2
fi
mkdir -p -- "$1"
music=$(cd -- "$1" && pwd)
packages=("${@:2}")
[ ${#packages[@]} -gt 0 ] || packages=(asc-music drascula-music singularity-music wesnoth-1.16-music)

downloads=$(mktemp -d)
trap 'rm -rf "$downloads"' EXIT
cd "$downloads"
fetch() { apt-get -qq -o "APT::Sandbox::User=$(id -un)" download "${packages[@]}"; }
if ! fetch; then
  echo "Updating apt's package lists, then trying again. If you are not root, run: sudo apt-get update" >&2
  apt-get -qq update
  fetch
fi

# Of two files with the same name, the later one is kept, so their order must not depend on the user's language.
export LC_ALL=C
shopt -s globstar nullglob
for archive in *.deb; do
  dpkg-deb --extract "$archive" unpacked
  for track in unpacked/**/*.{mp3,ogg,opus}; do
    [ -L "$track" ] || mv -- "$track" "$music/${archive%%[-_]*}_$(basename "$track")"
  done
  rm -r unpacked
done
echo "$music contains $(find "$music" -type f | wc -l) files."
