import pytest

from ledger.errors import argument, naming_flags


@pytest.mark.parametrize(
    ("given", "flag"),
    [
        (["skip_rows"], "--skip-rows"),
        (["new_ids=True"], "--new-ids"),
        (["header=False"], "--no-header"),
        (["skip_footer=0"], "--skip-footer 0"),
        (["combine='last'"], "--combine last"),
        (["id_column", "--id"], "--id"),
    ],
)
def test_an_option_is_named_as_its_reader_types_it(given, flag):
    with naming_flags():
        assert argument(*given) == flag
    assert argument(*given) == f"`{given[0]}`"
