"""Files that R itself saved, from the invented data in r/workspace.R."""

import lzma
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estim import InputError, read_histories, read_rainfall
from estim.readers.tables.r_data import r_tables
from tests.readers.field_sheets import strings
from tests.support import refused, said

WORKSPACE = Path(__file__).parent / "r" / "workspace.rda"
SERIES = "zoo_days zoo_months zoo_years xts_days xts_times ts_months ts_days east west sorted"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["workspace.rda", "workspace_ascii.rda"])
def test_long_tags_and_missing_dates_beside_a_fitted_model(name):
    data = read_histories(WORKSPACE.with_name(name), sheet="sightings")
    assert strings(data) == ["001", "110"]
    assert list(data.labels) == ['animal "982000123456789012"', 'animal "982000123456789013"']
    assert data.groups["site"] == {'Île "A"?': 2}
    assert said(data, 'no value for "tag"') and said(data, 'no value for "date"')


@pytest.mark.parametrize("name", SERIES.split())
def test_every_kind_of_series_keeps_its_dates(name):
    rain = read_rainfall(WORKSPACE, sheet=name, max_missing=0)
    assert (rain.years.tolist(), rain.mm) == ([1993, 1994, 1995], pytest.approx([730] * 3))
    assert said(rain, "local midnights") == (name in ("east", "west"))


def test_two_columns_of_one_name_are_refused():
    with refused("rain (2)", "rain (3)"):
        read_rainfall(WORKSPACE, sheet="twice")


@settings(max_examples=15)
@given(st.floats(0, 0.99))
def test_a_cut_file_is_refused(share):
    data = lzma.decompress(WORKSPACE.read_bytes())
    with pytest.raises(InputError, match="cannot be read"):
        r_tables(data[: int(share * len(data))], "cut.rda", None)
