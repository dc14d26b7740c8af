#!/usr/bin/env bash
# Make a folder of continuous speech from the telephone prompts in Debian's Asterisk packages (CC BY-SA 3.0, 8 kHz).
# usage: get_speech.sh [--prompts] FOLDER [PYTHON]
# By default, the short prompts are joined into longer files. With --prompts, they are copied unchanged, and
# `afbench run` joins them itself. Use --prompts to compare runs between machines, because the joined files differ
# slightly between versions of FFmpeg.
set -euo pipefail
joins=true
if [ "${1:-}" = --prompts ]; then
  joins=false
  shift
fi
if [ $# = 0 ] || ! command -v apt-get > /dev/null; then
  echo "usage, on Debian or Ubuntu: $0 [--prompts] FOLDER [PYTHON]" >&2
  exit 2
fi
if ! $joins && [ -n "$(ls -A -- "$1" 2> /dev/null)" ]; then
  echo "$1 holds other files, which would be mixed with the prompts; name a new or empty folder." >&2
  exit 1
fi
downloads=$(mktemp -d)
trap 'rm -rf "$downloads"' EXIT
fetch() (cd "$downloads" && apt-get -qq -o "APT::Sandbox::User=$(id -un)" download asterisk-core-sounds-{en,es,fr}-wav)
if ! fetch; then
  echo "Updating apt's package lists, then trying again. If you are not root, run: sudo apt-get update" >&2
  apt-get -qq update
  fetch
fi
for archive in "$downloads"/*.deb; do
  dpkg-deb --extract "$archive" "$downloads/unpacked"
done
# Delete links, and the prompts that are not speech: silence, beeps, tones and a recording of monkeys.
find "$downloads/unpacked" \( -type l -o -path '*/silence/*' -o -name '*beep*' -o -name '*tone.wav' -o -name 'tt-monkeys.*' \) -not -type d -delete
if $joins; then
  "${2:-python3}" -c '
import pathlib, sys
from afbench.leaderboard.speech import join_clips
join_clips(pathlib.Path(sys.argv[1]), pathlib.Path(sys.argv[2]), None)' "$downloads/unpacked" "$1"
else
  mkdir -p -- "$1"
  cp -r -- "$downloads/unpacked/usr/share/asterisk/sounds/." "$1"
fi
echo "$1 contains $(find "$1" -type f | wc -l) speech files."
