"""Files in the forms of public surveillance tables and logs, by the function and by the command."""

import re

import pytest

from jaxpf.io import read_events
from tests.cli.cox_runs import cox

pytestmark = pytest.mark.filterwarnings("ignore::jaxpf.io.events.ReadingWarning")

LOG = "25 events.* from 2023-04-02T01:42:18"
FILES = {
    "weeks_regions_zeros_left_out.tsv": ({}, "1,103 events in column 'Fallzahl', counted in 26 weeks"),
    "weekly_rates_no_counts.csv": ({}, "no column looks like counts"),
    "running_total_with_corrections.csv": ({"cumulative": True}, "769 events.*3 corrections"),
    "regions_with_total_rows.csv": ({}, "'Deutschland' are the sum of others"),
    "year_week_swedish.csv": ({"column": "år+veckonummer", "count": "antal_fall"}, "498 .* 12 weeks, from 2022-01-03"),
    "wide_column_per_date.csv": ({"cumulative": True}, "310 events.* 20 days"),
    "daily_with_negative_correction.csv": ({"corrections": "earlier"}, "163 events.* 30 days"),
    "last_row_date_unknown.csv": ({"drop_missing": True}, "177 events.* 30 days.*4 events with no date"),
    "week_53_under_calendar_year.csv": ({}, "778 events.* 26 weeks"),
    "records.json": ({}, "177 events.* 30 days"),
    "counts.parquet": ({}, "177 events.* 30 days"),
    "access_common_log.log": ({}, f"{LOG}Z to 2023-04-05T08:56:36Z"),
    "app_log_comma_millis.log": ({}, rf"{LOG}\.346 to 2023-04-05T08:56:36\.06 "),
    "date_yymmdd_time_hhmmss.csv": ({"date_format": "%y%m%d %H%M%S"}, f"{LOG} to 2023-04-05T08:56:36 "),
    "syslog_no_year.log": ({"year": 2023}, "20 events.* from 2023-04-02T08:10:07 to 2023-04-02T08:29:07"),
}


@pytest.mark.parametrize("name", FILES)
def test_the_function(shared, name):
    options, expected = FILES[name]
    events = read_events(shared(f"faults/files/{name}"), **options)
    assert re.search(expected, " ".join([events.describe(), *events.notes]))


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_the_command(shared, tmp_path, capsys, name):
    options, expected = FILES[name]
    flags = [f"--{key.replace('_', '-')}" + f"={value}" * (value is not True) for key, value in options.items()]
    assert (
        cox(tmp_path, shared(f"faults/files/{name}"), *flags, "--iterations", 50, "--particles", 16, "--chains", 2) == 0
    )
    assert re.search(expected, " ".join(capsys.readouterr().out.split())) and (tmp_path / "intensity.csv").exists()
