"""Paints paths into an image, with time across and a band for each individual, or for a few neighbours."""

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.records import Records, Spells
from cfda_jax.data.window import Window

WIDTH = 720
MAX_BANDS = 900
# A state that a path ends by entering lasts no time, and is given so many pixels.
FINAL_STATE_PIXELS = 6
# A few paths with overlaps get a band for each state, if these are at most so many in all.
MAX_STATE_BANDS = 300
SEPARATOR_GREY = (0.93, 0.93, 0.93, 1)

Image = Float[np.ndarray, "band pixel rgba"]
"""An opaque image in single precision, which matplotlib resamples several times as fast as one without alpha."""
StateColors = Float[np.ndarray, "state rgb"]


def paint_paths(records: Records, window: Window, colors: StateColors) -> Image:
    """Paint the paths from top to bottom in the order that they have."""
    n_paths = len(records)
    bands_per_path = len(colors) + 1
    if records.has_overlaps and n_paths * bands_per_path <= MAX_STATE_BANDS:
        return _paint_states_apart(records, window, colors)
    bands = np.arange(n_paths) * min(n_paths, MAX_BANDS) // n_paths
    return _paint_bands(records, bands, window, colors)


def _paint_states_apart(records: Records, window: Window, colors: StateColors) -> Image:
    """Give each path a band for each state, and a grey one after these."""
    n_states = len(colors)
    image = np.full((len(records), n_states + 1, WIDTH, 4), SEPARATOR_GREY, np.float32)
    for code in range(n_states):
        new_codes = np.where(np.arange(n_states) == code, 0, -1)
        only_this_state = records.recoded(new_codes, [code])
        image[:, code] = _paint_bands(only_this_state, np.arange(len(records)), window, colors[code, None])
    return image.reshape(-1, WIDTH, 4)


def _paint_bands(records: Records, bands: Int[np.ndarray, " path"], window: Window, colors: StateColors) -> Image:
    """Paint each band in the mean colour of its paths' states. States that overlap mix, and no state is white."""
    spells = records.spells()
    n_bands = int(bands.max()) + 1
    shares_bands = len(records) > n_bands
    weights = records.weights if shares_bands else np.ones(len(records))

    # The bands lie end to end, each with a spare pixel in which the spells that reach its right edge stop.
    first_pixels, stop_pixels = _pixel_ranges(records, spells, window, show_brief_stays=not shares_bands)
    band_starts = bands[spells.owners] * (WIDTH + 1)
    first_pixels += band_starts
    stop_pixels += band_starts
    changing_pixels = np.append(first_pixels, stop_pixels)

    def sum_over_spells(amounts: Float[np.ndarray, " spell"]) -> Float[np.ndarray, "band pixel"]:
        """Add up, in each pixel, the amounts of the spells that cover it."""
        changes = np.bincount(changing_pixels, np.append(amounts, -amounts), n_bands * (WIDTH + 1))
        by_band = changes.reshape(n_bands, -1)
        return by_band.cumsum(axis=1, out=by_band)[:, :-1]

    spell_weights = weights[spells.owners]
    band_weights = np.bincount(bands, weights, n_bands).clip(1e-300)
    total_weights = np.maximum(sum_over_spells(spell_weights), band_weights[:, None])

    # Colours are mixed as inks are, by what they take from white.
    image = np.ones((n_bands, WIDTH, 4), np.float32)
    for channel, darkness in enumerate(1 - colors.T):
        ink = sum_over_spells(darkness[spells.codes] * spell_weights)
        ink /= total_weights
        image[..., channel] -= ink.clip(0, 1, out=ink)
    return image


def _pixel_ranges(
    records: Records, spells: Spells, window: Window, *, show_brief_stays: bool
) -> tuple[Int[np.ndarray, " spell"], Int[np.ndarray, " spell"]]:
    """Give each spell's first pixel and the pixel after its last, with those that would not show made wider."""
    first_pixels = _nearest_pixels(spells.starts, window)
    stop_pixels = _nearest_pixels(spells.ends, window)
    path_ends = records.ends[spells.owners]

    min_widths = np.zeros(len(first_pixels), int)
    if show_brief_stays:
        min_widths[spells.starts < path_ends] = 1
    if not records.has_overlaps:
        is_new_state = spells.codes != np.roll(spells.codes, 1)
        is_only_record = records.lengths[spells.owners] == 1
        min_widths[((spells.starts == path_ends) & is_new_state) | is_only_record] = FINAL_STATE_PIXELS

    first_pixels = np.minimum(first_pixels, WIDTH - min_widths)
    return first_pixels, np.maximum(stop_pixels, first_pixels + min_widths)


def _nearest_pixels(times: np.ndarray, window: Window) -> np.ndarray:
    start, end = window
    return np.rint((times - start) / (end - start) * WIDTH).astype(int)
