"""Follows a tutorial of docs/getting-started as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT

# A block of shell commands, or one whose title names the file that it belongs in.
_BLOCK = re.compile(r'^```(?:sh|\w+ title="(.*?)")\n(.*?)^```', re.MULTILINE | re.DOTALL)


def follow(is_wanted, adapt=lambda command: command, page="tutorial.md"):
    """Append each titled block to its file, run the wanted commands, and return their output.

    `adapt` may change a command before it runs. The result is keyed by the page's own commands.
    """
    printed = {}
    for file_name, text in _BLOCK.findall((ROOT / "docs/getting-started" / page).read_text()):
        if file_name:
            with Path(file_name).open("a") as file:
                file.write(text)
        else:
            for command in filter(is_wanted, text.splitlines()):
                printed[command] = _output_of(adapt(command))
    return printed


def _output_of(command):
    # The page runs pytest itself, which must not take itself for a part of this session.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST")}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(
        command, shell=True, env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout
