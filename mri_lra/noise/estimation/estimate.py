"""Estimate the noise model of a scan from its pixels."""

from __future__ import annotations

from dataclasses import replace
from math import log2, prod, sqrt

import numpy as np

from mri_lra.core.notice import Notice
from mri_lra.core.scan import Kind, Scan, as_volumes
from mri_lra.core.threads import single_threaded_libraries
from mri_lra.noise.estimation.field import to_voxels
from mri_lra.noise.estimation.mad import wavelet_mad
from mri_lra.noise.estimation.measure import Coils, MeasuredNoise, measure
from mri_lra.noise.estimation.noise_volumes import count_noise_volumes, with_sigma_of_noise_volumes
from mri_lra.noise.estimation.overrides import ONE_COIL, adapt, distribution_of, given_sigma
from mri_lra.noise.estimation.sampling import ScaledVolume, even_grid
from mri_lra.noise.estimation.series import pool
from mri_lra.noise.estimation.sigma import SigmaEstimate, constant_map
from mri_lra.noise.model import COILS_SOURCE, Doubt, NoiseModel
from mri_lra.options import NoiseOptions

_SMALLEST_SIDE, _FEWEST_VOXELS = 6, 200  # Chosen: a smaller image holds no block to speak of.
_ROUNDING = 1e-6  # Derived, of bright voxels: float32 alone leaves this much.
_WHITE = (None, None, None)
# Chosen: the unit of intensity is this percentile of so many voxels, in about so many volumes.
_UNIT_PERCENT, _UNIT_VOXELS, _UNIT_VOLUMES = 95, 20_000, 4
_EVEN_MAP = 0.02  # Chosen: a map with a smaller range, relative to sigma, is made constant.
# Measured on tests/noise/simulation.py and benchmarks/harm.py: the 95% error of a sigma that noise
# dominates, what each doubling of the texture adds, and the error of the wavelet MAD.
_USUAL_ERROR, _ERROR_PER_TEXTURE, _MAD_ERROR = 0.1, 0.1, 0.5
# Chosen: a sigma that was lowered below this fraction, or a floor that is open to this fraction of
# the darker tissue's signal, changes the result enough to tell the user.
_ROUGH_FRACTION, _FLOOR_MATTERS = 0.67, 0.03
# Measured: the safe floor lies under the likely one by up to this factor on sound scans too.
_OPEN_FLOOR = 1.3
# Measured: from this many times the true sigma on, denoising tends to do more harm than good.
_HARMFUL_SIGMA = 1.5
# Fitted: with this fraction of a given sigma's power at high frequencies, a correlation under the
# second figure is the image's own texture.
_EXPLAINED_POWER, _MILD_CORRELATION = 0.9, 0.25
# Chosen: a sigma may rise this much before the count is lowered, and a count this near to a whole
# number is rounded.
_SIGMA_SLACK, _NEARLY_WHOLE = 1.05, 0.02


@single_threaded_libraries()
def estimate(
    scan: Scan, options: NoiseOptions, threads: int, noise_volumes: int | None = None
) -> NoiseModel:
    """Return the noise model of `scan`, estimating whatever `options` leaves open.

    `noise_volumes` is how many volumes at the end hold noise alone, if they have been counted.
    """
    if isinstance(options.noise, NoiseModel):
        return adapt(options.noise, scan, options)
    count = count_noise_volumes(scan) if noise_volumes is None else noise_volumes
    if count:
        return _with_noise_volumes(scan, count, options, threads)
    return _from_images(scan, options, threads)


def _with_noise_volumes(scan: Scan, count: int, options: NoiseOptions, threads: int) -> NoiseModel:
    """Sigma comes from the last `count` volumes, and the correlation from the images."""
    padding = None if scan.padding is None else scan.padding[..., :-count]
    model = _from_images(
        replace(scan, data=scan.data[..., :-count], padding=padding), options, threads
    )
    if model.volume_scales:
        model = replace(model, volume_scales=model.volume_scales + (1.0,) * count)
    if options.sigma is not None or options.estimator != "auto":
        return model
    return with_sigma_of_noise_volumes(model, scan, count, _coils(scan, options) == "auto")


def _from_images(scan: Scan, options: NoiseOptions, threads: int) -> NoiseModel:
    coils, white = _coils(scan, options), options.correlation == "none"
    given = None if options.sigma is None else given_sigma(options.sigma, scan)
    known_coils = 1 if coils == "auto" else coils
    model = NoiseModel(
        sigma=0.0,
        sigma_map=constant_map(0, scan.volumes.shape[:3]),
        distribution=distribution_of(known_coils),
        coils=known_coils or 1,
    )
    if given is not None and given.sigma == 0:
        return model

    order = _axis_order(scan)
    volumes = _volumes(scan, order)
    usual, found, unaided = volumes[0], None, None
    if min(usual.shape[:2]) >= _SMALLEST_SIDE and prod(usual.shape) >= _FEWEST_VOXELS:
        pooled = pool(volumes, threads)
        usual, found = pooled.pairs[0][0], measure(pooled, coils, white, threads)
        # A count from the user is checked against the one that the scan alone would give.
        unaided = measure(pooled, "auto", white, threads) if model.coils > 1 else found
        model = replace(model, volume_scales=pooled.scales)
    if found is not None and found.sigma > _ROUNDING:
        model = _with_measurement(model, found, usual, order)

    measured = model.sigma
    if given is not None:
        model = _with_given_sigma(model, given, found if measured and not white else None)
    elif options.estimator == "mad" or found is None:
        model = _with_mad_sigma(model, usual, order)
    if coils == "auto":
        model = _with_tidy_coils(model, measured)
    if found is None or unaided is None or not measured:
        return model
    doubt = _floor_doubt(model.coils * (model.sigma / usual.unit) ** 2, unaided, options)
    doubts = (*model.doubts, doubt) if doubt else model.doubts
    notes = (Notice.note(COILS_SOURCE, text) for text in found.coils.notes)
    return replace(model, doubts=doubts, notes=(*model.notes, *notes))


def _floor_doubt(used: float, unaided: MeasuredNoise, options: NoiseOptions) -> Doubt | None:
    """`used` is N sigma squared. Such a floor raises a magnitude m by about that over m."""
    if unaided.coils.likely is None:
        return None
    likely = unaided.coils.likely * unaided.sigma**2
    matters = _FLOOR_MATTERS * unaided.tissue**2
    if (options.coils or 1) > 1:
        return Doubt.GIVEN_FLOOR_HIGH if used - likely > matters else None
    measured = options.sigma is None and options.estimator == "auto"
    is_open = likely - used > matters and likely > _OPEN_FLOOR * used
    return Doubt.UNCERTAIN_FLOOR if measured and is_open else None


def _coils(scan: Scan, options: NoiseOptions) -> Coils:
    if options.noise == "gaussian" or np.iscomplexobj(scan.data):
        return None
    if options.coils is not None or options.noise == "rician":
        return options.coils or 1
    return None if scan.kind != Kind.MAGNITUDE or _is_signed(scan) else "auto"


def _is_signed(scan: Scan) -> bool:
    if scan.data.min() >= 0:
        return False
    for index in range(scan.volumes.shape[3]):
        volume = scan.volumes[..., index]
        negative = (volume < 0) & (volume > -np.inf)
        if scan.padding is not None:
            negative &= ~as_volumes(scan.padding)[..., index]
        if negative.any():
            return True
    return False


def _axis_order(scan: Scan) -> tuple[int, ...]:
    """The scan's axes with the one across slices last."""
    shape, across = scan.volumes.shape[:3], scan.slice_axis
    if min(shape) < min(_SMALLEST_SIDE, shape[across]):
        across = int(np.argmin(shape))
    return (*(axis for axis in range(3) if axis != across), across)


def _volumes(scan: Scan, order: tuple[int, ...]) -> list[ScaledVolume]:
    """Views of the volumes; for complex data, of the real part."""
    data = scan.volumes.real.transpose(*order, 3)
    padding = None if scan.padding is None else as_volumes(scan.padding).transpose(*order, 3)
    count = data.shape[3]
    points = even_grid(data.shape[:3], (1, 1, 1), _UNIT_VOXELS)
    chosen = range(0, count, count // _UNIT_VOLUMES + 1)
    values = np.abs([points.cut(data[..., index]) for index in chosen])
    values = values[np.isfinite(values) & (values > 0)]
    unit = float(np.percentile(values, _UNIT_PERCENT)) if values.size else 1.0
    steps = [scan.spacing[axis] for axis in order]
    spacing = tuple(step if 0 < step < np.inf else 1.0 for step in steps)
    return [
        ScaledVolume(
            data[..., index], None if padding is None else padding[..., index], spacing, unit
        )
        for index in range(count)
    ]


def _with_measurement(
    model: NoiseModel, found: MeasuredNoise, volume: ScaledVolume, order: tuple[int, ...]
) -> NoiseModel:
    sigma = found.sigma * volume.unit
    if np.ptp(found.sigmas) < _EVEN_MAP * found.sigma:
        sigmas = constant_map(sigma, model.sigma_map.shape)
    else:
        sigmas = to_voxels(found.sigmas * volume.unit, found.grid, volume.shape, order[2])
    error = 1 + _USUAL_ERROR + _ERROR_PER_TEXTURE * log2(found.texture)
    measured = SigmaEstimate(
        sigma,
        sigmas,
        level_error=error / found.fraction - 1,
        source=("The level comes from differences between volumes.",) * found.paired,
        volume_scales=model.volume_scales,
        doubts=(Doubt.ROUGH_LEVEL,) * (found.fraction < _ROUGH_FRACTION),
    )
    return replace(
        measured.into(model),
        distribution=distribution_of(found.coils.safe),
        coils=found.coils.safe or 1,
        spectra=tuple(found.spectra[order.index(axis)] for axis in range(3)),
    )


def _with_mad_sigma(model: NoiseModel, volume: ScaledVolume, order: tuple[int, ...]) -> NoiseModel:
    """Where blocks could not measure sigma, or found it rough, the wavelet MAD is rough too."""
    correlation = [model.correlation[axis] for axis in order]
    local_sigma = wavelet_mad(volume, correlation, foreground_only=model.distribution != "gaussian")
    sigma = local_sigma * volume.unit if local_sigma > _ROUNDING else 0.0
    rough = Doubt.ROUGH_LEVEL in model.doubts if model.sigma else sigma > 0
    return SigmaEstimate(
        sigma,
        constant_map(sigma, model.sigma_map.shape),
        level_error=_MAD_ERROR,
        source=("The level is the wavelet MAD.",) if sigma else (),
        volume_scales=model.volume_scales,
        doubts=(Doubt.ROUGH_LEVEL,) * rough,
    ).into(model)


def _with_given_sigma(
    model: NoiseModel, given: SigmaEstimate, found: MeasuredNoise | None
) -> NoiseModel:
    """`found` is what `model` came from, if `given` can be checked against it."""
    if found is not None and given.sigma > _HARMFUL_SIGMA * model.sigma / sqrt(found.fraction):
        given = replace(given, doubts=(Doubt.GIVEN_LEVEL_HIGH,))
    # Correlated noise leaves less than sigma squared at high frequencies. If that much is there,
    # a mild slope is the image's own texture.
    highest = prod(1.0 if p is None else p[-p.size // 4 :].mean() for p in model.spectra)
    mild = max(model.correlation) < _MILD_CORRELATION
    explained = mild and model.sigma**2 * highest >= _EXPLAINED_POWER * given.sigma**2
    return replace(given.into(model), spectra=_WHITE if explained else model.spectra)


def _with_tidy_coils(model: NoiseModel, measured: float) -> NoiseModel:
    """Round the estimated count, and keep the noise floor where it was measured.

    That floor is ``2 * coils * sigma**2``: a higher sigma with the same count erases dark tissue.
    """
    coils = model.coils * min(1, (_SIGMA_SLACK * measured / model.sigma) ** 2 if model.sigma else 1)
    whole = round(coils)
    near = abs(coils - whole) <= _NEARLY_WHOLE * whole or coils < ONE_COIL
    coils = max(1, whole if near else round(coils, 1))
    return replace(model, coils=coils, distribution=distribution_of(coils))
