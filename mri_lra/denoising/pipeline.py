"""Take the volumes of a scan to white noise, through the stages, and back."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, Ints, Mask
from mri_lra.core.progress import Span, divide
from mri_lra.core.scan import Scan, as_volumes
from mri_lra.core.threads import ordered_map, share_threads, thread_count
from mri_lra.denoising.channels import Volume, slice_first
from mri_lra.denoising.check import Symptoms, find_symptoms
from mri_lra.denoising.mode import choose_mode, require_method
from mri_lra.denoising.normalise import Channel, Normalised
from mri_lra.denoising.stages import CHANNEL_STAGES, ChannelSet, Stage, Work
from mri_lra.denoising.volumes import VolumeChoice, choose_from_voxels
from mri_lra.methods import Context, Method, Settings
from mri_lra.noise.model import NoiseModel
from mri_lra.noise.whiten import Whitener
from mri_lra.options import DenoiseOptions

Result = TypeVar("Result")

# Measured: the fractions of a joint run's time that pass before and by the end of the method.
_JOINT_METHOD = (0.05, 0.85)


@dataclass(frozen=True, eq=False)
class _Prepared:
    """Channels as ``(channel, slice, y, x)`` with white noise of SD 1, and the way back."""

    normalised: Normalised
    whitener: Whitener
    white: Floats


@dataclass(frozen=True, eq=False)
class SeriesSum:
    """The sum of `count` whitened volumes, ``(channel, slice, y, x)``."""

    total: NDArray[np.float64]
    count: int


class Pipeline:
    """Runs the volumes of one scan, alone or jointly, with one set of settings."""

    def __init__(
        self,
        scan: Scan,
        options: DenoiseOptions,
        mask: Mask | None,
        progress: Callable[[float], object],
    ) -> None:
        self._scan, self._options = scan, options
        self.method: Method[Any] = require_method(options)
        volume, self.mode_reason = choose_mode(scan, self.method, options.mode)
        self.context = Context(
            volume=volume,
            preset=options.preset,
            threads=thread_count(options.threads),
            progress=progress,
        )
        self.settings = self._settings()  # a wrong setting fails before any work is done
        self.seconds: dict[str, float] = defaultdict(float)
        self._axes = slice_first(scan)
        self._mask = None if mask is None else as_volumes(mask)[..., 0].transpose(self._axes)
        self.start()

    def start(self) -> None:
        """Begin a pass over the scan, and forget what an earlier one found."""
        self.details: list[NDArray[np.intp]] = []  # rows of (x, y, slice, volume)
        self.symptoms: list[Symptoms] = []
        self._settled = False

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - started

    def run_separately(self, volumes: Sequence[Volume], span: Span) -> None:
        """Give the method one ``(slice, y, x)`` channel at a time."""
        for volume, own in zip(volumes, divide(span, [1] * len(volumes)), strict=True):
            with volume.channels(self.context.threads) as channels:
                for channel, part in zip(channels, divide(own, [1] * len(channels)), strict=True):
                    self._run_channel(channel, volume, part)

    def _run_channel(self, channel: Channel, volume: Volume, span: Span) -> None:
        with self.timed("normalise"):
            prepared = self._prepare([channel], volume.model, self.context.threads)
        self._settle(prepared.white)
        floor = prepared.whitener.level(prepared.normalised.floor)
        self.context = replace(self.context, floor=floor)
        denoised = self._denoise(prepared.white, [volume], span)
        with self.timed("restore"):
            self.symptoms += self._finish(prepared, denoised)

    def add_up(self, volumes: Sequence[Volume], span: Span) -> SeriesSum:
        """The sum of the volumes as the method would see them."""
        total = np.zeros(1)
        for white in self._whitened(volumes, span):
            total = total + white
        return SeriesSum(total, len(volumes))

    def run_jointly(
        self,
        volumes: Sequence[Volume],
        choice: VolumeChoice | None,
        whole: SeriesSum | None,
        span: Span,
    ) -> VolumeChoice:
        """Give the method all channels at once. Without a `choice`, only if that should gain.

        `whole` is the sum of a longer series, of which these volumes are one set.
        """
        before, after = _JOINT_METHOD
        reading, filtering, writing = divide(span, [before, after - before, 1 - after])
        white = self._stack(volumes, whole, reading)
        with self.timed("method"):
            anatomy = white[:: volumes[0].width]  # an imaginary part is mostly noise
            choice = choice or choose_from_voxels(
                anatomy, self.context.volume, self.context.threads
            )
        if not (choice.joint and self.method.denoise_jointly):
            del white
            self.run_separately(volumes, (filtering[0], span[1]))
            return choice
        self.context = replace(self.context, floor=None)  # each channel may have its own
        denoised = self._denoise(white, volumes, filtering)
        del white
        estimates = denoised.reshape(-1, volumes[0].width, *denoised.shape[1:])

        def finish(n: int, threads: int) -> list[Symptoms]:
            # Preparing a volume again takes little time, and spares holding every step's arrays.
            with volumes[n].channels(threads) as channels:
                prepared = self._prepare(channels, volumes[n].model, threads)
                return self._finish(prepared, estimates[n])

        with self.timed("restore"):
            self.symptoms += chain(*self._each_volume(finish, len(volumes), writing))
        return choice

    def _stack(self, volumes: Sequence[Volume], whole: SeriesSum | None, span: Span) -> Floats:
        """The volumes' channels, and then those of the mean of the rest of the series.

        Without that, each set would keep the noise of its own mean, and sets would differ by it.
        """
        count, stacked = len(volumes), np.empty(0, np.float32)
        for n, white in enumerate(self._whitened(volumes, span)):
            if n == 0:
                stacked = np.empty((count + (whole is not None), *white.shape), np.float32)
            stacked[n] = white
        if whole is not None:
            others = whole.total - stacked[:count].sum(axis=0, dtype=np.float64)
            stacked[count] = others / np.sqrt(whole.count - count)  # so that its noise has SD 1
        return stacked.reshape(-1, *stacked.shape[2:])

    def _whitened(self, volumes: Sequence[Volume], span: Span) -> Iterator[Floats]:
        def whiten(n: int, threads: int) -> Floats:
            with volumes[n].channels(threads, store=False) as channels:
                return self._prepare(channels, volumes[n].model, threads).white

        with self.timed("normalise"):
            for white in self._each_volume(whiten, len(volumes), span):
                self._settle(white)
                yield white

    def _each_volume(
        self, work: Callable[[int, int], Result], count: int, span: Span
    ) -> Iterator[Result]:
        """``work(n, threads)`` for each of `count` volumes in order, small ones side by side."""
        at_once, threads = share_threads(self.context.threads, self._scan.volumes[..., 0].size)
        with closing(ordered_map(lambda n: work(n, threads), range(count), at_once)) as results:
            for done, result in enumerate(results, 1):
                yield result
                self.context.part(*span).progress(done / count)

    def _prepare(self, channels: Sequence[Channel], model: NoiseModel, threads: int) -> _Prepared:
        normalised = Normalised(channels, model.sigma_map.transpose(self._axes), model, threads)
        across, *in_plane = (model.spectra[axis] for axis in self._axes)
        spectra = [across if self.context.volume else None, *in_plane]
        whitener = Whitener(normalised.image.shape, spectra, threads)
        return _Prepared(normalised, whitener, whitener.whiten(normalised.image))

    def _settle(self, white: Floats) -> None:
        if not self._settled:  # one set of settings serves the whole scan, as its record says
            self.context = replace(self.context, contrast=_contrast(white[0]))
            self.settings, self._settled = self._settings(), True

    def _denoise(self, white: Floats, volumes: Sequence[Volume], span: Span) -> Floats:
        work = ChannelSet(
            self._scan.name, white, self.method, self.settings, self.context.part(*span)
        )
        for stage in self.each(CHANNEL_STAGES):
            stage.apply(work)
        # The mean of the rest of the series, if it is there, counts as the last volume.
        owners = np.minimum(work.details[:, 0] // volumes[0].width, len(volumes) - 1)
        indices = np.array([volume.index for volume in volumes])[owners]
        self._note_details(work.details[:, 1:], white.shape[1:], indices)
        return work.denoised

    def each(self, stages: Sequence[Stage[Work]]) -> Iterator[Stage[Work]]:
        """The stages that are switched on. Each is timed until the next is asked for."""
        for stage in stages:
            if stage.is_on(self._options):
                with self.timed(stage.name):
                    yield stage

    def _finish(self, prepared: _Prepared, denoised: Floats) -> list[Symptoms]:
        white, normalised = prepared.white, prepared.normalised
        whitener, floor = prepared.whitener, normalised.floor
        denoised = whitener.restore(denoised, white, normalised.image, floor)
        channels = zip(normalised.image, denoised, normalised.measured, strict=True)
        symptoms = [find_symptoms(*images, floor) for images in channels]
        normalised.restore(denoised, self._mask, self._options.bias_correction)
        return symptoms

    def _note_details(self, places: Ints, shape: tuple[int, ...], volume: Ints) -> None:
        """Keep places in a whitened channel of this `shape`, as indices into the scan's volumes."""
        whole = [self._scan.volumes.shape[axis] for axis in self._axes]
        unwhitened = ((places + 0.5) * np.divide(whole, shape)).astype(np.intp)
        self.details.append(np.insert(unwhitened[:, np.argsort(self._axes)], 3, volume, axis=1))

    def _settings(self) -> Settings:
        return self.method.defaults(self.context).updated(self._options.setting_changes())


def _contrast(white: Floats) -> float:
    """The SD of the noise-free image, in noise SDs, from a sample of its rows."""
    sample = white[:, :: max(1, min(white.size // 100_000, white.shape[1] // 16))]
    return float(np.sqrt(max(sample.var(dtype=np.float64) - 1, 0)))
