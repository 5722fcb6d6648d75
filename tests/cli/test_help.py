"""What ``--help`` shows."""

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from mri_lra.cli import app


@pytest.mark.parametrize("command", ["", *get_command(app).commands])
def test_a_switch_shows_no_type(command):
    done = CliRunner().invoke(app, [*command.split(), "--help"])
    assert done.exit_code == 0
    assert "<bool>" not in done.output
