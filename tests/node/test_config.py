"""A wrong configuration is refused at the start, naming its key."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from mri_lra.errors import OptionError
from mri_lra.node.config import read_settings
from mri_lra.node.settings import Listen, Rule, Send, Settings
from tests.cohort.scans import cli

FOLDER = '[send]\nfolder = "results"\n'
ARCHIVE = '[send]\naddress = "127.0.0.1"\nport = 4242\nae_title = "PACS"\n'
GUIDE = Path(__file__).parents[2] / "docs/pacs.md"


def read(tmp_path, text):
    (tmp_path / "node.toml").write_text(text)
    return read_settings(tmp_path / "node.toml")


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("", "address"),
        ("keep_day = 1\n" + FOLDER, "keep_days"),
        ("keep_days = -1\n" + FOLDER, "keep_days"),
        ("keep_days = nan\n" + FOLDER, "keep_days"),
        ("spool = 3\n" + FOLDER, "spool"),
        ('spool = "results/spool"\n' + FOLDER, "spool"),
        ('hold_inspect = "yes"\n' + FOLDER, "hold_inspect"),
        ("listen = 3\n" + FOLDER, "listen"),
        (FOLDER + "port = 104", "port"),
        (ARCHIVE.replace("4242", "11112"), "port"),
        (ARCHIVE + 'certificate = "a.crt"', "trusted"),
        (ARCHIVE + 'trusted = "node.toml"', "trusted"),
        (FOLDER + '[listen]\naddress = "0.0.0.0"', "allow"),
        (FOLDER + '[listen]\naddress = "0.0.0.0"\nallow = []', "allow"),
        (FOLDER + '[listen]\naddress = ""', "address"),
        (FOLDER + '[listen]\nallow = "SCANNER"', "allow"),
        (FOLDER + '[listen]\nallow = [{address = "127.0.0.1"}]', "ae_title"),
        (FOLDER + '[listen]\nallow = [{ae_title = "A", address = "mr1"}]', "address"),
        (FOLDER + '[listen]\nport = "104"', "port"),
        (FOLDER + "[listen]\nport = true", "port"),
        (FOLDER + '[listen]\nae_title = "LONGER_THAN_SIXTEEN"', "ae_title"),
        (FOLDER + '[listen]\ncertificate = "absent.crt"', "certificate"),
        (FOLDER + "[denoise]\nstrenght = 1", "strength"),
        (FOLDER + "[denoise]\nstrength = 7", "strength"),
        (FOLDER + '[denoise]\nmethod = "magic"', "method"),
        (FOLDER + "[rule]\naction = 'skip'", "rule"),
        (FOLDER + "[[rule]]\naction = 'burn'", "action"),
        (FOLDER + "[[rule]]\naction = 'qa'", "history"),
        (FOLDER + "[[rule]]\nhistory = 'qa.sqlite'", "history"),
        (FOLDER + "[[rule]]\naction = 'qa'\nhistory = 'node.toml'", "history"),
        (FOLDER + "[[rule]]\naction = 'qa'\nhistory = 'h'\nlimits = 'absent'", "limits"),
        (FOLDER + "[[rule]]\noptions = { strength = -1 }", "rule 1: options"),
        (FOLDER + "[[rule]]\naction = 'skip'\n[[rule]]\nsender = 'A'", "rule 2"),
        (FOLDER + '[listen]\nallow = ["*"]', "allow"),
        (ARCHIVE.replace("127.0.0.1", "127.0.0.1:4242"), "address"),
    ],
)
def test_a_wrong_key_is_named(text, key, tmp_path):
    with pytest.raises(OptionError, match=rf"node\.toml: .*{key}"):
        read(tmp_path, text)
    assert [path.name for path in tmp_path.iterdir()] == ["node.toml"]


def test_the_example_works_and_shows_the_true_defaults(tmp_path):
    text = cli("node", "init").stdout
    settings = read(tmp_path, text)
    assert settings == Settings(spool=tmp_path / "spool", send=Send(folder=tmp_path / "results"))
    assert read(tmp_path, re.sub(r"(?m)^# (?!strength)(\w+ = )", r"\1", text)) == settings
    rules = re.sub(r"(?m)^#   ", "", text[text.index("[denoise]") :])
    assert len(read(tmp_path, FOLDER + rules).rule) == 2


def test_a_folder_alone_listens_on_loopback_and_keeps_its_spool_outside(tmp_path):
    settings = read_settings(None, tmp_path / "results")
    assert (settings.listen.address, settings.spool) == ("127.0.0.1", tmp_path / "results.spool")
    assert cli("node", "run").exit_code == 2


def test_a_folder_in_place_of_the_file_is_pointed_to_the_flag(tmp_path):
    done = cli("node", "run", tmp_path)
    assert done.exit_code == 2 and "--output" in done.stderr


def test_a_rule_adds_its_options_to_the_table(tmp_path):
    text = FOLDER + "[denoise]\nstrength = 0.7\nmode = 'slice'\n[[rule]]\noptions.strength = 0.5"
    assert read(tmp_path, text).rule[0].options == {"strength": 0.5, "mode": "slice"}


def test_the_guide_names_every_key():
    keys = {item.name for kind in (Settings, Listen, Send, Rule) for item in fields(kind)}
    guide = GUIDE.read_text(encoding="utf-8")
    assert not {key for key in keys if not re.search(rf"`\[*{key}\]*`", guide)}
