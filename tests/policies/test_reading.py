import codecs
import random
import subprocess
import sys

import pytest

from ledger.formats.policy import Budget, Metric, Policy, Purpose
from ledger.formats.units import DAY
from ledger.policies.document import MAX_CHARACTERS
from ledger.policies.reading import PolicyError, load_policy, parse_policy
from ledger.policies.writing import format_policy

TEXT = """\
version: 1
name: café
min_cohort: 200
per_client:
  - {window: 24h, private_bits: 8, fractional_bits: 4.5}
metrics:
  savings:
    min: -50.0
    max: 1e3
    resolution: .010
    max_epsilon: 2
    missing: 0
    per_value:
      - window: 30d
        epsilon: 0.3
  age:
    min: 0
    max: 127
    per_value:
      - {window: lifetime, private_bits: 1}
purposes:
  research:
    metrics: [savings, age]
"""
AGE = Metric("age", (Budget(None, 1_000_000),), "0", "127")
SAVINGS = Metric(
    "savings",
    (Budget(30 * DAY, epsilon=300_000),),
    "-50",
    "1000",
    "0.01",
    max_epsilon=2_000_000,
    missing="0",
)
POLICY = Policy(
    1,
    "café",
    200,
    10,
    (AGE, SAVINGS),
    (Budget(DAY, 8_000_000, 4_500_000),),
    (Purpose("research", ("age", "savings")),),
)


def edited(old, new):
    assert TEXT.count(old) == 1
    return TEXT.replace(old, new)


def problems_in(text):
    with pytest.raises(PolicyError) as caught:
        parse_policy(text, "p.yaml")
    return caught.value.problems


def test_a_file_reads_as_the_sorted_exact_policy():
    assert parse_policy(TEXT) == POLICY
    assert parse_policy(TEXT).digest() == POLICY.digest()


def test_writing_out_a_default_does_not_change_the_digest():
    spelt_out = edited("max: 127", "max: 127\n    resolution: 1.0") + "min_reports_per_cell: 10\n"
    assert parse_policy(spelt_out).digest() == POLICY.digest()


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", " \t\n").encode(),
        TEXT.replace("\n", "\t# note\n").encode(),
        TEXT.rstrip().encode(),
        f"%YAML 1.2\n---\n{TEXT}...\n".encode(),
        f"---\n{TEXT}---\n".encode(),
    ],
    ids=range(11),
)
def test_the_way_a_file_was_saved_does_not_matter(tmp_path, saved):
    (tmp_path / "p.yaml").write_bytes(saved)
    assert load_policy(tmp_path / "p.yaml") == POLICY


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "p.yaml").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(PolicyError, match=r"p\.yaml:2: .*save it as UTF-8"):
        load_policy(tmp_path / "p.yaml")


@pytest.mark.parametrize(
    ("written", "millionths"),
    [
        ("1e-3", 1000),
        ("0.1", 100_000),
        ("010", 10_000_000),
        ("0o10", 8_000_000),
        ("0x10", 16_000_000),
        ("+.5", 500_000),
        ("'2'", 2_000_000),
        ("0", 0),
        ("9007199254.740991", 2**53 - 1),
    ],
)
def test_amounts_are_read_from_their_text(written, millionths):
    policy = parse_policy(edited("0.3", written))
    assert policy.metric("savings").per_value[0].epsilon == millionths


@pytest.mark.parametrize("name", ["no", "on", "true", "007", "1e3", "2024-01-01", "=cmd", "<b>"])
def test_names_stay_text(name):
    policy = parse_policy(TEXT.replace("age", name))
    assert policy.metric(name).max == "127"
    assert name in policy.purposes[0].metrics


def test_anchors_and_merges_work_and_the_nearer_key_wins():
    policy = parse_policy(
        """
        version: 1
        name: merged
        metrics:
          a: &a {min: 0, max: 7, per_value: &once [{window: lifetime, private_bits: 1}]}
          b: &b {max: 15, <<: *a}
          c: {<<: [*b, *a], min: 1}
          d: {categories: [yes, no], missing: no, per_value: *once}
          e: {<<: *a, length: 3, missing: skip}
        """
    )
    _, b, c, d, e = policy.metrics
    assert [(b.min, b.max), (c.min, c.max)] == [("0", "15"), ("1", "15")]
    assert (d.categories, d.missing, d.per_value) == (("yes", "no"), "no", AGE.per_value)
    assert (e.length, e.missing, e.skip_missing) == (3, None, True)
    assert parse_policy(format_policy(policy)) == policy


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        ("max: 127", "max: 127\n    max: 9", 19, "given twice, first on line 18"),
        ("max: 127", "mxa: 127", 18, "did you mean max?"),
        ("window: 30d", "windw: 30d", 14, "did you mean window?"),
        ("min_cohort", "Min-Cohort", 3, "did you mean min_cohort?"),
        ("        epsilon: 0.3", "        private_bits: 1\n    epsilon: 3", 16, "to a budget"),
        ("max: 127", "max: 127\n    min_cohort: 5", 19, "belongs to a policy"),
        ("    max: 127", "\tmax: 127", 18, "a tab"),
        ("    max: 127", "  \xa0 max: 127", 18, "U+00A0"),
        ("name: café", "name:\xa0café", 2, "U+00A0"),
        ("version: 1", "```yaml\nversion: 1", 1, "code fence"),
        ("    max: 127", "     max: 127", 18, "indentation"),
        ("private_bits: 1}", "private_bits: 1", 20, "close the bracket"),
        ("private_bits: 1}", "private_bits: 1, epsilon:1}", 20, "space after the colon"),
        ("private_bits: 1}", "private_bits: 1,000}", 20, "a comma ends a value"),
        ("private_bits: 1}", "private_bits: 0.5}", 20, "use fractional_bits"),
        (", private_bits: 1}", "}", 20, "limits nothing"),
        ("bits: 1}", "bits: 1}\n      - {window: lifetime, private_bits: 2}", 21, "second limit"),
        ("0.3", "0,3", 15, "a point for decimals"),
        ("0.3", "1_000", 15, "no separators"),
        ("0.3", ".inf", 15, "not a finite number"),
        ("0.3", ".nan", 15, "not a finite number"),
        ("0.3", "true", 15, "not a finite number"),
        ("0.3", "1e999999999", 15, "not a finite number"),
        ("0.3", "-1", 15, "below zero"),
        ("0.3", "1e-12", 15, "six decimal places"),
        ("0.3", "9007199254.740992", 15, "is over 9007199254"),
        ("0.3", "", 15, "is empty"),
        ("0.3", "null", 15, "is empty"),
        ("0.3", "[1]", 15, "is a list"),
        ("0.3", "!!python/name:os.getcwd 1", 15, "tag"),
        ("0.3", "*nowhere", 15, "no finished anchor"),
        ("0.3", "&me [*me]", 15, "no finished anchor"),
        ("0.3", "\x00", 15, "U+0000"),
        ("max_epsilon: 2", "max_epsilon:", 11, "is empty"),
        ("max_epsilon: 2", "max_epsilon: 0", 11, "not between"),
        ("30d", "2 weeks", 14, "write 14d"),
        ("30d", "1M", 14, "not a window"),
        ("30d", "0d", 14, "above 0"),
        ("30d", "forever", 14, "write lifetime"),
        ("max: 127", "max: 0", 18, "not above min"),
        ("    max: 127\n", "", 16, "both min and max"),
        ("max: 127", "max: 9007199254740993", 16, "2^53"),
        (".010", "0", 10, "above 0"),
        (".010", "2000", 10, "wider than the range"),
        ("missing: 0", "missing: 1001", 12, "from -50 to 1000"),
        ("missing: 0", "missing: Skip", 12, "or skip"),
        ("min: 0\n    max: 127", "categories: [a, b]\n    max: 1", 18, "not go with categories"),
        ("min: 0\n    max: 127", "categories: [a, b, a]", 17, "repeats 'a'"),
        ("min: 0\n    max: 127", "categories: [a]", 17, "fewer than two"),
        ("min: 0\n    max: 127", "categories: [a, b]\n    missing: c", 18, "one of the categories"),
        ("min: 0\n    max: 127", "categories: [a, skip]\n    missing: skip", 18, "could mean"),
        ("      - {window: lifetime, private_bits: 1}\n", "", 19, "per_value is empty"),
        ("      - {window: life", "        {window: life", 19, "not a list"),
        ("[savings, age]", "[savings, aeg]", 23, "did you mean 'age'?"),
        ("  research:", '  "a\\e[2J":', 22, "U+001B"),
        ("café", "x" * 201, 2, "over 200 characters"),
        ("café", '"\\ud800"', 2, "U+D800"),
        ("200", "0", 3, "whole number from 1"),
        ("version: 1", "version: 3", 1, "write 1 or 2"),
        ("version: 1\n", "", 1, "`version: 1`"),
        ("version: 1", "%YAML 1.1\n---\nversion: 1", 1, "other than 1.2"),
        ("purposes:", "---\npurposes:", 22, "second document"),
    ],
)
def test_one_mistake_is_one_problem_with_its_line_and_fix(old, new, line, said):
    [problem] = problems_in(edited(old, new))
    assert str(problem).startswith(f"p.yaml:{line}: ")
    assert said in str(problem)
    assert problem.suggestion
    assert str(problem).isprintable()


def test_a_metric_outside_metrics_is_recognised():
    [problem] = problems_in(TEXT + "height: {min: 0, max: 9}\n")
    assert (problem.line, problem.suggestion) == (
        24,
        "it looks like a metric: check its indentation",
    )


def test_every_problem_is_reported_at_once():
    text = TEXT + "name: again\n"
    for old, new in [("24h", "1x"), ("1e3", "-60"), ("0.3", "-1"), ("s, age", "s, height")]:
        text = text.replace(old, new)
    assert [problem.line for problem in problems_in(text)] == [5, 9, 15, 23, 24]


def test_a_flood_of_problems_is_cut_short_and_counted():
    problems = problems_in(TEXT + "".join(f"key{n}: 1\n" for n in range(130)))
    assert len(problems) == 101
    assert "30 more problems" in problems[0].cause


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "is empty"),
        ("- a", "not a mapping"),
        ("#" * (MAX_CHARACTERS + 1), "over 250,000 characters"),
        ("a: " + "[" * 200, "nested more than 16"),
        ("a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)), "nested"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
            "aliases are expanded",
        ),
        (
            edited("min: 0\n    max: 127", f"categories: {[f'{n:0200}' for n in range(300)]}"),
            "the limit is 60,000",
        ),
    ],
    ids=["empty", "list", "size", "depth", "depth by alias", "alias bomb", "entry size"],
)
def test_a_file_past_a_limit_is_refused(text, said):
    [problem] = problems_in(text)
    assert said in problem.cause


def test_no_edit_gives_anything_but_a_policy_or_problems():
    rng = random.Random(5)
    keys = [*"\n\t :-,[]{}&*!|>'\"%#?\\0a", "<<", "[key]", "  "]
    for _ in range(100):
        start, typed = rng.randrange(len(TEXT)), "".join(rng.choices(keys, k=rng.randrange(4)))
        try:
            policy = parse_policy(TEXT[:start] + typed + TEXT[start + rng.choice([0, 1, 20]) :])
        except PolicyError as error:
            assert all(problem.cause and problem.suggestion for problem in error.problems)
        else:
            assert parse_policy(format_policy(policy)) == policy


@pytest.mark.parametrize(
    "name", ["null", "~", "<<", "a: #b", " a ", "*a", "[key]", "1e3", "'\"\\", "年齢🙂", "=1+1"]
)
def test_any_printable_name_survives_writing_and_reading(name):
    metric = Metric(name, AGE.per_value, categories=(name, name + "x"), missing=name)
    policy = Policy(1, name, 1, 1, (metric,), purposes=(Purpose(name, (name,)),))
    assert parse_policy(format_policy(policy)) == policy


def test_a_device_can_diff_policies_without_loading_yaml_or_pydantic():
    code = "import sys, ledger.policies.diff; print({'pydantic', 'ruamel'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
