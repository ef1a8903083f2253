"""Numbers that stand for calendar periods or clock times, such as 199312 or 0430."""

import re

import numpy as np
import pandas as pd

from cfda_jax.errors import DataError, show, warn

_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2, "j": 3, "q": 1}


def is_compact(time_format: str) -> bool:
    return bool(re.fullmatch(f"(%[{''.join(_WIDTHS)}])+", time_format))


def period_of(time_format: str) -> str | None:
    """The unit of a format that has no day."""
    codes = set(re.findall("%(.)", time_format))
    if not codes <= set("YymbBq"):
        return None
    return "quarters" if "q" in codes else "years" if codes <= set("Yy") else "months"


def formatted_times(text: pd.Series, time_format: str) -> pd.Series:
    """Timestamps, missing where the text does not fit. Beside strptime's codes, %q is the quarter."""
    if is_compact(time_format):
        # As numbers, codes have lost their leading zeros.
        text = text.str.removesuffix(".0").str.zfill(sum(_WIDTHS[code] for code in time_format[1::2]))
    elif time_format == "%Y.%m":
        text = text.str.replace(r"\.1$", ".10", regex=True)
    try:
        if "%q" in time_format:
            stamps = pd.to_datetime(text, format=time_format.replace("%q", "%m"), errors="coerce")
            months = stamps.to_numpy("M8[M]") + 2 * (stamps.dt.month.fillna(1).to_numpy(int) - 1)
            return pd.Series(months.astype("M8[us]"), text.index).where(stamps.dt.month <= 4)
        late = text.str.match("24").fillna(False).to_numpy(bool) & time_format.startswith("%H")
        text = text.mask(late, "00" + text.str[2:]) if late.any() else text
        stamps = pd.to_datetime(text, format=time_format, errors="coerce", utc=True).dt.tz_localize(None)
        return stamps + pd.to_timedelta(late.astype(int), unit="D") if late.any() else stamps
    except (ValueError, re.error) as error:
        raise DataError(f"time_format {show(time_format)} cannot be used: {error}.", "Use strptime's codes.") from None


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _is_stamp(values: np.ndarray) -> bool:
    """Whether the last eight digits are a month, a day, an hour and a minute."""
    bounds = (0, 59), (0, 23), (1, 31), (1, 12)
    return all(_within(values // 100**place % 100, *own) for place, own in enumerate(bounds))


def suspected_format(numbers: np.ndarray, padded: bool = False) -> str | None:
    """The format that distinct numbers fit too well for chance. `padded` says that some have a leading zero."""
    values = np.unique(numbers[np.isfinite(numbers)])
    if len(values) < 2 or values[0] < 0:
        return None
    if (values % 1).any():
        hundredths = np.round(values * 100)
        if _within(values, 1900, 2100) and np.allclose(values * 100, hundredths, rtol=1e-12) and np.ptp(values // 1):
            parts = hundredths % 100
            return "%Y.%q" if set(parts) <= {10, 20, 30, 40} else "%Y.%m" if _within(parts, 1, 12) else None
        return None
    steps, last_two = np.diff(values), values % 100
    monthly = _within(last_two, 1, 12)
    clock = _within(last_two, 0, 59) and 100 <= values[-1] <= 2400 and last_two.any()
    minutes = np.diff(values // 100 * 60 + last_two)
    fits = {
        "%Y%m%d": _within(values, 19000101, 21001231)
        and _within(values // 100 % 100, 1, 12)
        and _within(last_two, 1, 31),
        "%Y%m%d%H%M%S": _within(values, 1900e10, 2101e10) and _is_stamp(values // 100) and _within(last_two, 0, 59),
        "%Y%m%d%H%M": _within(values, 1900e8, 2101e8) and _is_stamp(values),
        "%Y%m": _within(values, 190001, 210012) and monthly,
        "%Y%q": _within(values, 19001, 21004) and _within(values % 10, 1, 4) and (steps == 7).any(),
        "%y%m": values[-1] <= 9912 and monthly and (steps == 89).any() and (steps == 1).any(),
        "%H%M": clock
        and (
            padded
            or (np.ptp(steps) > 0 and np.ptp(minutes) == 0)
            or (len(values) >= 25 and np.ptp(values) >= 300 and (last_two % 50).any())
        ),
        "%y": values[-1] == 99 and values[0] == 0 and steps.max() >= 40 and np.sort(steps)[:-1].max(initial=1) <= 2,
    }
    return next((time_format for time_format, fit in fits.items() if fit), None)


def warn_of_codes(place: str, numbers: np.ndarray, padded: bool = False) -> None:
    if time_format := suspected_format(numbers, padded):
        low, high = np.nanmin(numbers), np.nanmax(numbers)
        warn(
            f"The times in {place} ({show(low)} to {show(high)}) are read as plain numbers, but look like codes for "
            f"dates "
            f'or clock times. If they are, give time_format="{time_format}" (--time-format) to cf.read, or else '
            f'"number".'
        )
