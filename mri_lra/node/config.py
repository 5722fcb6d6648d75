"""Read a node's configuration, and refuse whatever in it would fail later."""

from __future__ import annotations

import ipaddress
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from mri_lra.api.config import checked_keywords, overridden, require_key
from mri_lra.cohort.store import is_within, require_folder
from mri_lra.core.extras import require
from mri_lra.core.notice import spelled
from mri_lra.errors import MriLraError, OptionError
from mri_lra.io import StrPath
from mri_lra.io.files.text import read_toml
from mri_lra.node.jobs import task_settings
from mri_lra.node.settings import RULE_TESTS, Action, Listen, Rule, Send, Sender, Settings
from mri_lra.node.spool import spool_beside, spool_named_in
from mri_lra.node.tls import client_context, server_context
from mri_lra.phantom.history import History
from mri_lra.phantom.limits_file import read_limits

_Check = Callable[[Any], Any]
_AE_TITLE = re.compile(r"[ -\[\]-~]{1,16}")
_DAY = 86_400
_RANGES = {
    "port": (1, 65_535),
    "quiet_seconds": (0.01, _DAY),
    "incomplete_seconds": (0, _DAY),
    "idle_seconds": (0.1, _DAY),
    "retry_seconds": (0.01, _DAY),
    "max_associations": (1, 100),
    "max_instance_megabytes": (0.01, 4096),
    "keep_days": (0, 36_500),
    "workers": (1, 64),
    "work_minutes": (0.001, 10_080),
    "reserve_megabytes": (0, 10**9),
}
_WHOLE_NUMBERS = ("port", "max_associations", "workers")
_PATHS = ("spool", "folder", "certificate", "private_key", "trusted")
_QA_PATHS = ("history", "limits", "reports")
_ARCHIVE_KEYS = ("address", "port", "ae_title")


def example_config() -> str:
    """A commented configuration that works as it stands."""
    return files("mri_lra.node").joinpath("example.toml").read_text(encoding="utf-8")


def read_settings(config: StrPath | None, output: StrPath | None = None) -> Settings:
    """`output` is a folder for the results, in place of the file's ``[send]``."""
    if output is not None and not os.fspath(output):
        raise OptionError("The output path is empty. Give a folder.")
    folder = None if output is None else Path(output).absolute()
    if config is not None and Path(config).is_dir():
        raise OptionError(
            f"{config}: it is a folder, not a configuration file. To write the results there, "
            f"use {spelled('output', os.fspath(config))}."
        )
    if config is not None:
        content = read_toml(Path(config))
        with _about(config):
            return _ConfigFile(Path(config).absolute()).settings(content, folder)
    if folder is None:
        raise OptionError(
            "The node has nowhere to send its results. Give a configuration file, which "
            "`mri-lra node init` prints, or an output folder."
        )
    require_folder(folder)
    return Settings(spool=spool_beside(folder), send=Send(folder=folder))


@contextmanager
def _about(place: object) -> Iterator[None]:
    try:
        yield
    except MriLraError as error:
        raise OptionError(f"{place}: {error}") from None


class _ConfigFile:
    """Turns the tables of the file `path` into settings."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def settings(self, content: Mapping[str, Any], output: Path | None) -> Settings:
        given = self._values(content, Settings, "the file's top level")
        spool = spool_named_in(content, self._path)
        with _about("[listen]"):
            listen = self._listen(given.pop("listen", {}))
        with _about("[send]"):
            send = self._send(given.pop("send", {}), output, listen)
            if send.folder and (is_within(send.folder, spool) or is_within(spool, send.folder)):
                raise OptionError("folder and spool lie one inside the other. Keep them apart.")
        with _about("[denoise]"):
            denoise = self._keywords(given.pop("denoise", {}), {})
        rules: list[Rule] = []
        for number, table in enumerate(_list_of("rule", given.pop("rule", []), "[[rule]]"), 1):
            with _about(f"rule {number}"):
                if rules and all(getattr(rules[-1], test) == "*" for test in RULE_TESTS):
                    raise OptionError("the rule before it fits every series. Put that one last.")
                rules.append(self._rule(table, denoise, spool))
        if "scheduler" in given:
            with _about("scheduler"):
                _require_dask_address(given["scheduler"])
        given |= {"spool": spool, "listen": listen, "send": send}
        return Settings(**given, denoise=denoise, rule=tuple(rules))

    def _listen(self, table: Any) -> Listen:
        given = self._values(table, Listen, "this table")
        if given.get("allow") == []:
            raise OptionError("allow is empty, so nobody could send. Name a sender, or remove it.")
        with _about("allow"):
            allow = tuple(map(self._sender, _list_of("it", given.pop("allow", []), '["SCANNER"]')))
        listen = Listen(**given, allow=allow)
        if not (allow or _is_loopback(listen.address)):
            raise OptionError(
                f"address is {listen.address!r}, which other machines can reach, but there is no "
                'allow. List the calling AE titles, as in allow = ["SCANNER"].'
            )
        server_context(listen)
        return listen

    def _sender(self, entry: Any) -> Sender:
        table = {"ae_title": entry} if isinstance(entry, str) else entry
        given = self._values(table, Sender, "a sender")
        if "ae_title" not in given:
            raise OptionError("a sender has no ae_title. Give its calling AE title.")
        if set(given["ae_title"]) & set("*?"):
            raise OptionError(f"{given['ae_title']!r} has a wildcard. Name each sender.")
        try:
            network = ipaddress.ip_network(given["address"], False) if "address" in given else None
        except ValueError:
            raise OptionError(
                f"address is {given['address']!r}. Give an IP address, or a range such as "
                "192.0.2.0/24."
            ) from None
        return Sender(ae_title=given["ae_title"], address=network)

    def _send(self, table: Any, output: Path | None, listen: Listen) -> Send:
        given = self._values(table, Send, "this table")
        send = Send(**given)
        if output is not None:
            send = Send(folder=output, retry_seconds=send.retry_seconds)
        elif send.folder and (others := sorted(given.keys() - {"folder", "retry_seconds"})):
            raise OptionError(f"it has both folder and {others[0]}. Keep one destination.")
        if send.folder:
            with _about("folder"):
                require_folder(send.folder)
            return send
        if absent := [key for key in _ARCHIVE_KEYS if key not in given]:
            raise OptionError(
                f"{absent[0]} is missing. Give address, port and ae_title, or folder."
            )
        if not re.fullmatch(r"[\w.-]+|[\w.%]*(:[\w.%]*){2,}", send.address):
            raise OptionError(
                f"address is {send.address!r}. Give a host's name or IP address alone."
            )
        if send.port == listen.port and _is_loopback(send.address):
            raise OptionError(f"port is {send.port}, the node's own. Give the archive's.")
        client_context(send)
        return send

    def _keywords(self, table: Any, inherited: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(table, dict):
            raise OptionError(f"it is {table!r}. Give a table, such as {{ strength = 0.5 }}.")
        keywords = overridden(inherited, checked_keywords(table, self._path.parent))
        task_settings(keywords, Path())
        return keywords

    def _rule(self, table: Any, denoise: Mapping[str, Any], spool: Path) -> Rule:
        given = self._values(table, Rule, "a rule")
        action = given.get("action", Action.DENOISE)
        keys = {Action.DENOISE: ("options",), Action.SKIP: (), Action.QA: _QA_PATHS}[action]
        if idle := sorted(given.keys() - {"action", *RULE_TESTS, *keys}):
            raise OptionError(f'{idle[0]} has no effect with action = "{action}". Change either.')
        with _about("options"):
            given["options"] = self._keywords(given.get("options", {}), denoise)
        rule = Rule(**given)
        if action is not Action.QA:
            return rule
        if rule.history is None:
            raise OptionError('history is missing. Name a file, such as "qa.sqlite".')
        reports = rule.reports or rule.history.with_name(f"{rule.history.stem}-reports")
        for key, folder in (("history", rule.history.parent), ("reports", reports)):
            with _about(key):
                require_folder(folder)
                if is_within(folder, spool):
                    raise OptionError("it lies in the spool, which is the node's own. Move it.")
        with _about("history"):
            History(rule.history).readings()
        if rule.limits:
            with _about("limits"):
                read_limits(rule.limits)
        return replace(rule, reports=reports)

    def _values(self, table: Any, kind: type, name: str) -> dict[str, Any]:
        """The table's plain values, checked. Tables and lists are left to the caller."""
        if not isinstance(table, dict):
            raise OptionError(f"it is {table!r}. Give a table of keys.")
        values = {}
        for key, value in table.items():
            require_key(key, [item.name for item in fields(kind)], name)
            try:
                values[key] = self._check(key)(value)
            except ValueError as error:
                raise OptionError(f"{key} is {value!r}. Give {error}.") from None
        return values

    def _check(self, key: str) -> _Check:
        if key in _RANGES:
            return partial(_number, *_RANGES[key], key in _WHOLE_NUMBERS)
        if key in (*_PATHS, *_QA_PATHS):
            return lambda value: self._path.parent / Path(_text(value)).expanduser()
        if key in ("address", "scheduler", *RULE_TESTS):
            return _text
        checks: dict[str, _Check] = {
            "ae_title": _ae_title,
            "action": _action,
            "hold_inspect": _switch,
        }
        return checks.get(key, lambda value: value)


def _number(low: float, high: float, whole: bool, value: Any) -> Any:
    if type(value) not in ((int,) if whole else (int, float)) or not low <= value <= high:
        raise ValueError(f"a {'whole ' * whole}number from {low} to {high}, without quotes")
    return value


def _text(value: Any) -> str:
    if not (isinstance(value, str) and value.strip() and value.isprintable()):
        raise ValueError("text in quotes")
    return value.strip()


def _ae_title(value: Any) -> str:
    if not _AE_TITLE.fullmatch(title := _text(value)):
        raise ValueError("up to 16 ASCII characters, without a backslash")
    return title


def _action(value: Any) -> Action:
    if _text(value).lower() not in tuple(Action):
        raise ValueError(" or ".join(Action))
    return Action(_text(value).lower())


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _list_of(name: str, value: Any, form: str) -> list[Any]:
    if not isinstance(value, list):
        raise OptionError(f"{name} is not a list. Write it as {form}.")
    return value


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"


def _require_dask_address(address: str) -> None:
    try:
        require("distributed.comm", extra="dask").get_address_host_port(address)
    except ValueError:
        raise OptionError(f"it is {address!r}. Give tcp://HOST:PORT.") from None
