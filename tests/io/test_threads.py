import csv
import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from recsurv_sm import make_episodes, read_table


@pytest.fixture
def eager_switching():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_each_thread_gets_its_own_warning_and_later_ones_are_shown(tmp_path, eager_switching):
    files = [tmp_path / f"site{i}.csv" for i in range(24)]
    for i, file in enumerate(files):
        file.write_text(f"Report of site {i}\n\nid,onset\n1,{i + 1}\n")

    def job(file):
        return make_episodes({"id": [1]}, read_table(file), study_end=99).stop[0]

    limit = csv.field_size_limit()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(job, files)) == list(range(1, 25))
        assert warnings.filters == filters
        warnings.warn("the caller's own", stacklevel=1)
    *ours, last = (str(warning.message) for warning in seen)
    assert last == "the caller's own" and csv.field_size_limit() == limit
    assert sorted(note.partition(")")[0] for note in ours) == sorted(
        f"site{i}.csv: Skipped row 1 above the header ('Report of site {i}'" for i in range(24)
    )


def test_a_warning_from_elsewhere_during_a_read_is_not_swallowed():
    class Noisy(io.BytesIO):
        def read(self, size):
            warnings.warn("from elsewhere", stacklevel=1)
            return super().read(size)

    with pytest.warns(UserWarning, match="from elsewhere"):
        read_table(Noisy(b"a,b\n1,2\n"))


@pytest.mark.filterwarnings("error::UserWarning", "error::pandas.errors.DtypeWarning")
def test_libraries_have_nothing_to_warn_of():
    pytest.importorskip("rdata")
    assert len(read_table(Path(__file__).parent / "files" / "tibble.rds")) == 4
    # Long enough for pandas to read it in pieces, of which only the last has a word.
    text = b"a,b\n" + b"1,2\n" * 300_000 + b"1,?\n"
    assert pd.isna(read_table(io.BytesIO(text), missing_words="?").b.iloc[-1])
