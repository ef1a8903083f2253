import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cfda_jax as cf
from cfda_jax.data.layouts.header_times import header_times
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.times import parse_times


def parse(*cells, **options):
    return parse_times(pd.Series(cells, range(2, len(cells) + 2), "str", "time"), Options(**options)).values.tolist()


@pytest.fixture
def times(tmp_path):
    def times(*cells, **options):
        pd.DataFrame({"id": 1, "time": cells, "state": list("abcd")[: len(cells)]}).to_csv(
            tmp_path / "x.csv", index=False
        )
        table = cf.read(tmp_path / "x.csv", **options).to_events()
        return table.set_index("state")["time"].sort_index().tolist()

    return times


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["2024-02-28", "2024-03-01"], {}, [0, 2]),
        (["1970-01-02", "1970-01-09"], {"origin": "calendar", "unit": "hours"}, [24, 192]),
        (["01/02/2024", "13/02/2024"], {}, [0, 12]),
        (["01/02/2024", "01/13/2024"], {}, [0, 11]),
        (["01.02.24", "01.03.24"], {"dayfirst": True}, [0, 29]),
        (["1 Feb 2024", "March 2nd, 2024", "03MAR2024"], {}, [0, 30, 31]),
        (["10/01/2012 02 :39 :19", "13/01/2012 02 :42 :38"], {}, [0, 3 * 86400 + 199]),
        (["1/13/2024 12:30 AM", "1/13/2024 1:00 PM"], {"unit": "hours"}, [0, 12.5]),
        (["2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00", "2024-03-31T02:30:00Z"], {}, [0, 3600, 7200]),
        (["2024-01-01 00:00:00.000000002", "2024-01-01 00:00:00.000000001"], {"unit": "ns"}, [1, 0]),
        (["20240131", "20240201"], {"time_format": "%Y%m%d"}, [0, 1]),
        (["0", "0:07:20", "18h29m34s", "1 days 00:00:00.5"], {}, [0, 440, 66574, 86400.5]),
        (["PT1M30S", "2 min"], {"unit": "minutes"}, [1.5, 2]),
        (["0:30", "12:05"], {"time_format": "m:s"}, [30, 725]),
        (["1,234.5", "2e3"], {}, [1234.5, 2000]),
        (["1.234,5", "2 000"], {}, [1234.5, 2000]),
    ],
)
def test_times(times, cells, options, expected):
    assert times(*cells, **options) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/04/2024"], "(?s)first or second.*rows 2, 3.*dayfirst"),
        (["13/02/2024", "02/13/2024"], "row 2.*row 3"),
        (["2024-02-28", "2024-02-30"], "does not exist: '2024-02-30' in row 3"),
        (["2024-01-01 10:00", "2024-01-01 11:00Z"], "zone and without.*row 2"),
        (["0:30", "12:05"], "(?s)hours and minutes.*time_format"),
        (["20240131", "20240201"], "numbers or dates"),
        (["1h", "2h", "5"], "'5' in row 4"),
        (["1,234", "5"], "decimals or thousands"),
        (["0x10", "5"], "'0x10' in row 2"),
    ],
)
def test_ambiguous_and_wrong_times(times, cells, message):
    with pytest.raises(cf.DataError, match=message):
        times(*cells)


PIECES = [
    "0",
    "1",
    "12",
    "31",
    "60",
    "2024",
    "0000",
    "9" * 14,
    "9" * 25,
    *"-/.,: +TZehmsdP٣²\n",
    "Jan",
    "pm",
    "ms",
    "inf",
]
JUNK = st.one_of(st.text(max_size=12), st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
DATED = st.from_regex(
    r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}( [0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,9})?)?(Z|[-+][0-9]{4})?)?",
    fullmatch=True,
)


@settings(max_examples=600)
@given(st.lists(st.one_of(JUNK, DATED), min_size=1, max_size=3), st.sampled_from([None, "h:m", "number", "%d.%m.%Y"]))
def test_any_text_gives_a_value_or_a_data_error(cells, time_format):
    with contextlib.suppress(cf.DataError):
        values = parse(*cells, time_format=time_format)
        assert len(values) == len(cells)
        assert all(value is pd.NaT or isinstance(value, int | float | pd.Timestamp | pd.Timedelta) for value in values)


@settings(max_examples=300)
@given(st.lists(st.one_of(JUNK, DATED), max_size=4))
def test_any_header_gives_finite_times_or_none(names):
    kept, times, _ = header_times(names)
    assert len(kept) == len(times)
    assert np.isfinite(times).all()


@given(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)), st.integers(0, 10**8))
def test_written_times_come_back(stamp, seconds):
    assert parse(f"{stamp:%d/%m/%Y %H:%M:%S.%f}", f"{stamp:%d %b %Y %I:%M:%S.%f %p}", dayfirst=True) == [stamp] * 2
    hours, minutes, rest = seconds // 3600, seconds // 60 % 60, seconds % 60
    assert parse(f"{hours}h{minutes}m{rest}s", f"{hours}:{minutes:02}:{rest:02}") == [pd.Timedelta(seconds=seconds)] * 2
