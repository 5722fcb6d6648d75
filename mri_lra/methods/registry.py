"""Find methods by name: the built-in ones, and those that other packages register."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_lra.errors import MriLraError, OptionError
from mri_lra.methods.protocol import Context, Image, Method
from mri_lra.methods.settings import Settings

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "mri_lra.methods"
BUILT_IN = ("apcas", "lra-svd", "plr", "svd2d")

_Form = Callable[[Image, Settings, Context], Image]


@dataclass(frozen=True)
class Offer:
    """A name on offer: its `method`, or else the `problem` that makes it unusable."""

    name: str
    package: str
    method: Method[Any] | None = None
    problem: str | None = None


def find_method(name: str) -> Method[Any]:
    """The method of this name. No other method's package is imported."""
    if name in BUILT_IN:
        return _built_in(name)
    points = _entry_points()
    for point in points:
        if point.name == name:
            entry = _load(point, points)
            if entry.method is None:
                raise MriLraError(entry.problem)
            return entry.method
    names = dict.fromkeys([*BUILT_IN, *(point.name for point in points)])
    raise OptionError(f"There is no method {name!r}. Choose from: {', '.join(names)}.")


def list_methods() -> list[Offer]:
    """Every built-in method, then every plugin, broken or not."""
    points = _entry_points()
    built_in = [Offer(name, "mri-lra", _built_in(name)) for name in BUILT_IN]
    return built_in + [_load(point, points) for point in points]


def _built_in(name: str) -> Method[Any]:
    return import_module(f"mri_lra.methods.{name.replace('-', '_')}").METHOD


def _entry_points() -> list[EntryPoint]:
    from importlib.metadata import entry_points

    points = entry_points(group=ENTRY_POINT_GROUP)
    return sorted(points, key=lambda point: (point.name, _package(point)))


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.value


def _load(point: EntryPoint, points: list[EntryPoint]) -> Offer:
    name, package = point.name, _package(point)
    label = f"Method {name} from the package {package}"
    owners = ["mri-lra"] if name in BUILT_IN else []
    owners += [_package(other) for other in points if other.name == name and other is not point]
    if owners:
        reason = f"{' and '.join(owners)} has a method of that name too"
        return Offer(name, package, problem=f"{label} is ignored: {reason}. Uninstall {package}.")
    try:
        method = _checked(point.load())
    except (Exception, SystemExit) as error:
        remedy = f"Update or uninstall {package}."
        return Offer(name, package, problem=f"{label} cannot be loaded ({_cause(error)}). {remedy}")
    # The entry point's name is the one that selects the method, so records must give that one.
    return Offer(name, package, _supervised(replace(method, name=name), label))


def _checked(method: object) -> Method[Any]:
    if not isinstance(method, Method):
        raise TypeError(f"its entry point is a {type(method).__name__}, not a Method")
    if not (isinstance(method.summary, str) and isinstance(method.citation, str)):
        raise TypeError("its summary and citation must be strings")
    if not callable(method.denoise):
        raise TypeError("its denoise must be a function")
    if not (method.denoise_jointly is None or callable(method.denoise_jointly)):
        raise TypeError("its denoise_jointly must be a function or None")
    _settings_of(method, Context())
    return method


def _settings_of(method: Method[Any], context: Context) -> Settings:
    settings = method.defaults(context)
    if not isinstance(settings, Settings):
        raise TypeError(f"its defaults gave a {type(settings).__name__}, not Settings")
    return settings


def _supervised(method: Method[Any], label: str) -> Method[Any]:
    """`method`, with whatever goes wrong in it turned into one error that names it."""

    def defaults(context: Context) -> Settings:
        with _blamed_on(label):
            return _settings_of(method, context)

    def run(form: _Form, image: Image, settings: Settings, context: Context) -> Image:
        cancellations: list[BaseException] = []

        def progress(fraction: float) -> None:
            fraction = min(max(0.0, float(fraction)), 1.0)
            try:
                context.progress(fraction)
            except BaseException as cancellation:
                cancellations.append(cancellation)
                raise

        try:
            with _blamed_on(label):
                # The pipeline reads the image again, so a plugin that writes to it gets a copy.
                result = form(image.copy(), settings, replace(context, progress=progress))
                return np.asarray(result, np.float32)
        finally:
            if cancellations:  # the caller's own exception, even if the plugin caught it
                raise cancellations[0]

    jointly = None if method.denoise_jointly is None else partial(run, method.denoise_jointly)
    denoise = partial(run, method.denoise)
    return replace(method, defaults=defaults, denoise=denoise, denoise_jointly=jointly)


@contextmanager
def _blamed_on(label: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except OptionError as error:
        raise OptionError(f"{label}: {error}") from error
    except (Exception, SystemExit) as error:
        remedy = "Choose another method, and tell this one's authors."
        raise MriLraError(f"{label} failed ({_cause(error)}). {remedy}") from error


def _cause(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
