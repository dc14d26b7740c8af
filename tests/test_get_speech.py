"""The script that fetches speech. Stand-ins for apt-get and dpkg-deb give it two prompts, and other sounds."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT

UNPACK = """#!/bin/sh
mkdir -p "$3/usr/share/asterisk/sounds/en/silence" && cd "$3/usr/share/asterisk/sounds/en"
for name in hello goodbye beep silence/1; do echo $name > $name.wav; done
ln -sf hello.wav link.wav
"""


@pytest.fixture
def get_prompts(monkeypatch):
    Path("bin").mkdir()
    for name, code in {"apt-get": "#!/bin/sh\ntouch one.deb\n", "dpkg-deb": UNPACK}.items():
        Path("bin", name).write_text(code)
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    command = [ROOT / "scripts/get_speech.sh", "--prompts", "my prompts"]
    return lambda: subprocess.run(command, capture_output=True, text=True)


def test_prompts_are_left_as_they_are(get_prompts):
    assert get_prompts().returncode == 0
    found = {path.as_posix(): path.read_text() for path in Path("my prompts").rglob("*.wav")}
    assert found == {"my prompts/en/hello.wav": "hello\n", "my prompts/en/goodbye.wav": "goodbye\n"}


def test_prompts_are_not_mixed_with_other_files(get_prompts):
    Path("my prompts").mkdir()
    Path("my prompts/talk.flac").touch()
    ran = get_prompts()
    assert ran.returncode == 1 and "holds other files" in ran.stderr and os.listdir("my prompts") == ["talk.flac"]
