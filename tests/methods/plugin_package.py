"""A tiny separate package of methods, sound and broken, as a wheel."""

import importlib.util
import shutil
import subprocess
import sys
import zipfile

import pytest

MODULES = {
    "tiny_methods": """
from dataclasses import dataclass, replace

from mri_lra.methods import Method, Settings, setting

print("tiny_methods says hello")


@dataclass(frozen=True, kw_only=True)
class Offset(Settings):
    amount: float = setting(1, 0, 5)


def add(image, settings, context):
    context.progress(0.5)
    return image + settings.amount


def fail(*_):
    raise ZeroDivisionError("no patches")


def overwrite(image, settings, context):
    image += 1
    return image


def swallow(image, settings, context):
    try:
        context.progress(0.5)
    except Exception:
        pass
    return image


ADD = Method(
    name="add", summary="Adds.", citation="None needed.", defaults=lambda _: Offset(), denoise=add
)
CRASH = replace(ADD, denoise=fail)
CROP = replace(ADD, denoise=lambda image, *_: image[:, 1:])
WORDS = replace(ADD, denoise=lambda *_: "done")
OVERWRITE = replace(ADD, denoise=overwrite)
SWALLOW = replace(ADD, denoise=swallow)
NO_SETTINGS = replace(ADD, defaults=lambda _: {})
""",
    "tiny_missing": "import a_package_that_is_absent",
    "tiny_exit": "raise SystemExit(3)",
}
LOADABLE = {
    "add": "tiny_methods:ADD",
    "crash": "tiny_methods:CRASH",
    "crop": "tiny_methods:CROP",
    "overwrite": "tiny_methods:OVERWRITE",
    "swallow": "tiny_methods:SWALLOW",
    "words": "tiny_methods:WORDS",
}
# Each with what its message must say.
BROKEN = {
    "exits": ("tiny_exit:METHOD", "SystemExit: 3"),
    "missing": ("tiny_missing:METHOD", "a_package_that_is_absent"),
    "misspelt": ("tiny_methods:METHOD", "has no attribute 'METHOD'"),
    "no-settings": ("tiny_methods:NO_SETTINGS", "gave a dict, not Settings"),
    "plr": ("tiny_methods:ADD", "mri-lra has a method of that name"),
    "wrong-type": ("tiny_methods:add", "is a function, not a Method"),
}


def install_tiny_methods(folder):
    points = LOADABLE | {name: target for name, (target, _) in BROKEN.items()}
    return install(folder, "tiny_methods", MODULES, points)


def install(folder, package, modules, entry_points):
    """Build a wheel and install it, offline, into a new folder within `folder`."""
    info = f"{package}-1.0.dist-info"
    files = {f"{name}.py": source for name, source in modules.items()}
    files[f"{info}/METADATA"] = f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n"
    files[f"{info}/WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    lines = [f"{name} = {target}\n" for name, target in entry_points.items()]
    files[f"{info}/entry_points.txt"] = "[mri_lra.methods]\n" + "".join(lines)
    files[f"{info}/RECORD"] = "".join(f"{name},,\n" for name in [*files, f"{info}/RECORD"])
    wheel, site = folder / f"{package}-1.0-py3-none-any.whl", folder / package
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    subprocess.run([*_installer(), "-q", "--no-index", "--target", site, wheel], check=True)
    return site


def _installer():
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip", "install", "--disable-pip-version-check"]
    if shutil.which("uv"):
        return ["uv", "pip", "install", "--no-cache", "--python", sys.executable]
    pytest.skip("neither pip nor uv is installed")
