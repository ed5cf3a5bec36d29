"""The sums are those that the data's notes give, computed there in rational arithmetic."""

from decimal import Decimal


def test_bank_reads_as_it_is(read, shared):
    table = read(shared / "data/bank.csv", "balance", "duration", "age")
    assert (table.ids, len(table)) == (None, 4521)
    assert list(map(sum, table.columns)) == [6431836, 1193369, 186130]


def test_rand_keeps_its_blanks_and_decimals(read, shared):
    spending, health = read(shared / "data/randhie.csv", "meddol", "ghindx").columns
    assert (len(spending), sum(spending)) == (20190, Decimal("3463955.8520767"))
    assert (health.count(None), sum(filter(None, health))) == (5223, Decimal("1093946.3"))


def test_rand_combines_by_person(read, shared):
    table = read(shared / "data/randhie.csv", "meddol", id="zper", combine="sum")
    assert (len(table), sum(table.columns[0])) == (5912, Decimal("3463955.8520767"))


def test_census_reads_whole(read, shared):
    table = read(shared / "data/census-kdd.csv", "age", "capital_gains", id="person")
    assert (len(table), table.ids[-1]) == (199523, "199523")
    assert list(map(sum, table.columns)) == [6882386, 86736437]
