"""The values of the noise estimate that were fitted, and not derived or chosen.

`python -m benchmarks.fit_noise` fits them again on the simulated scanner's cases, and shows what
each correction earns on other cases. A texture is the power that a lax choice of DCT coefficients
finds over that of a strict one: 1 where noise dominates.
"""

# How far k-space was filled
BRIGHT_LINE = 0.5  # A line counts if it is this bright beside the brightest lines.
LINE_MEAN_REMOVED = 0.75  # Shading leaks into the band, but removing all of a mean dents it.
STEP_DROP = 6.0  # The power falls by this factor at a step.
PLATEAU_DROP = 1.8  # It falls by less than this along the plateau before the step.
STEP_SHOULDER = 0.6  # the least power just before a step, over the plateau's
SHORT_STEP_SHOULDER = 0.88  # the same for short lines, whose window smears the step
STEP_FOOT = 0.075  # the most power just after a step, over the plateau's
ROLL_OFF = 0.15  # A roll-off leaves under this much of the power at half the frequency.
UNDER_DECAY = 0.6  # It leaves under this much of what an exponential decay would.
ALIKE_SLICES = 0.15  # Slices that correlate more than this are transformed together.

# Which blocks are air
AIR_MEAN_OVER_SD = 1.2  # the least mean over SD of a block; one coil's air has 1.91
AIR_SEED_PERCENT = 8  # The search starts from this percentage of darkest blocks.
AIR_BRIGHTEST = 4.0  # It ends at this many times their brightness.
AIR_RATIO_RISE = 1.04  # It ends sooner if the mean over SD rises by this factor.
EVEN_BLOCK = 3.0  # the most coarse detail over finer detail, in one block
EVEN_AIR = 1.6  # the same in all the air of several coils
AIR_OVER_QUIET_TISSUE = 4.0  # the most detail in air over that in the quietest tissue
AIR_OUTSIDE = 0.5  # the least fraction of several coils' air that lies outside the object
OBJECT_OVER_AIR = 1.4  # An object is this many times brighter than the air.
AIR_SCATTER = 1.2  # Without one, the blocks' means scatter by at most this times chance.
LEAST_SKEWNESS = 0.6  # of air, over that of its chi distribution
SKEWNESS_SLACK = 1.0  # in standard errors: how much more skewed the air may be
SKEWNESS_PROOF = 2.5  # in standard errors: how far from symmetric it must be

# Which DCT coefficients show the noise. Frequencies are fractions of the band
PREFERRED_FROM = 0.2  # Coefficients count from this frequency on.
PREFERENCE_RISE = 0.6  # Their weight reaches 1 over this range.
RADIAL_PREFERENCE_RISE = 0.3  # the same under a radial filter
RADIAL_CUT = 0.55  # the RMS frequency at which a radial filter cuts the corners
RINGING_FROM = 0.85  # Edges ring beyond this frequency.
RINGING_WEIGHT = 0.4  # the weight of those coefficients
AXIS_WEIGHT = 0.1  # the weight of those on an axis, where shading leaks
WIDE_NEIGHBOURHOOD = 0.3  # the SD of the neighbourhood that judges a coefficient
NARROW_NEIGHBOURHOOD = 0.15  # the SD of a second one
NARROW_WEIGHT = 2  # the second one's weight
LOW_FREQUENCY_RATE = 3  # how fast the wide one's weight falls with frequency
QUIET_MARGIN = 0.5  # in SDs under the expected power: where quietness starts to fall

# The spectrum along an axis
WHITE_CORRELATION = 0.04  # A lower correlation is white noise.
WHITE_SLACK = 0.05  # the most that sampling error adds to that
ANATOMY_DECAY = 4  # the exponential rate at which anatomy's curve falls
CURVE_ERROR = 0.03  # the relative error of the curves themselves
LOWEST_ORDER_WEIGHT = 0.2  # The lowest order holds the most anatomy.
LINE_ERROR = 0.05  # the relative error of the long lines' spectrum
LINE_TRUST = 0.8  # the fraction of their steep curves that is believed
LEAST_TAIL = 0.4  # Past the last order they are followed if their log falls this far.
ROLLED_OFF = 0.4  # A band has rolled off if it ends under this much of its first power.
TEXTURE_IN_ORDER = 0.5  # the fraction of an order's log texture in its strict variance
LINES_FROM_TEXTURE = 1.5  # From this texture on, the lines count before the blocks.

# The map of sigma
NOISE_SCAN_AIR = 0.7  # With this fraction of its bright blocks air, a scan is noise alone.
BLOCK_SCATTER = 0.15  # the relative error that anatomy adds to one block's variance
BACKGROUND_IN_SPECTRA = 0.02  # the weight of dark blocks beside tissue's
BACKGROUND_IN_MAP = 0.2  # the same in the map
AIR_IN_MAP = 0.5  # the same of air
TISSUE_IN_FIRST_MAP = 10  # the weight of tissue beside the background's, at the start
DIMMED_AIR = 1.7  # Air is fitted apart if the variance falls by this factor to it.
DIMMED_AIR_PER_TEXTURE = 3.0  # That factor grows with the texture to this power.
DIMMED_AIR_TEXTURE = 2.0  # With more texture than this, anatomy can mimic any fall.
STEEP_MAP_POWER = 0.5  # Within dimmed air, the blocks' weights are evened by this power.
ANATOMY_IN_MAP = 1.0  # scales the change that is put down to anatomy at each width
UNEVEN_MAP = 0.08  # A map whose log has this SD needs half the proof to vary more.
MOST_RELIEF = 4.0  # the most by which that proof is divided

# Bands and coil counts that anatomy could mimic
UNFILTERED_BAND = 0.93  # A wider band does not explain a correlation.
SHARED_NOISE = 0.5  # Volumes share noise if their difference has under this much of it.
COILS_OVER_AIR = 1.05  # the most by which the count may exceed the air's
GHOSTS_PER_TEXTURE = 0.4  # Ghosts raise the air, so its count is divided by texture to this power.
TEXTURE_HIDING_FLOOR = 1.55  # With more, only the air's skewness can prove a count.
LOOSE_SKEWNESS = 0.1  # A larger relative error of that skewness proves none.

# The noise floor from dark tissue
FLOOR_OUTLIER = 2.5  # This many times the median power is an edge, not noise.
TEXTURE_IN_BRIGHT = 0.7  # Anatomy raises their variance by up to the texture to this power.
FLOOR_PROOF = 1.5  # in standard errors: how surely dark tissue must be quieter
FLOOR_MARGIN = 0.6  # in standard errors: how far on the safe side the count is taken
LITTLE_CONTRAST = 2.2  # bright over dark power: under it, chance moves the count far
COILS_OVER_PROVEN = 1.1  # The count may then exceed the proven one by this factor.
LEAST_FLOOR = 0.4  # the fraction of the darkest cells' power that a floor must explain
MOST_FLOOR = 0.82  # the most that it is taken to explain
FLOOR_TEXTURE = 1.4  # With more, the variance of bright tissue is mostly anatomy.

# The fraction of the measured sigma that is safe to remove; `anatomy.safe_share` has the equation
CLEAN_TEXTURE = 1.2  # Up to this texture, all of it is.
ROUGH_TEXTURE = 1.35  # From this one on, the equation counts in full.
FRACTION_BASE = 0.19
FRACTION_PER_QUIET_FINE = 2.92  # the weight of the quietest cells' fine detail
FRACTION_PER_QUIET_COARSE = 1.93  # of their coarse detail
FRACTION_PER_USUAL_COARSE = 0.41  # of the median cell's coarse detail
FRACTION_PER_CELLS = 0.65  # of having few cells
FRACTION_PER_CORRELATION = 1.76  # of a correlation that no filter explains
FRACTION_CURVATURE = 0.7
FRACTION_OF_AIR = 0.79  # This much of the noise in the air is always safe.
