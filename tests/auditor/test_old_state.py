"""State saved under other rules is read from the start only if today's could judge otherwise."""

import pytest
from msgspec.structs import replace

from auditor.checks.replay_state import (
    RULES_REVISION,
    format_state,
    join_states,
    parse_state,
    split_states,
)
from tests.support.forgery import POLICY, Forger, audit_shards


def resumes(logs, revision=0, **options):
    states, relabelled = [], []
    audit_shards(logs, save=states.append, **options)
    for packed in split_states(states[0]):
        state, signatures = parse_state(packed)
        relabelled.append(format_state(replace(state, rules_revision=revision), signatures))
    [first, *_] = audit_shards(logs, saved=join_states(relabelled), **options).shards
    assert first.extends == [first.entries]
    return first.resumed_at > 0


@pytest.fixture
def log():
    log = Forger()
    log.close(log.gather(3), 3)
    log.gather(1)
    log.apply(POLICY)
    return log


def test_a_plain_history_goes_on_unless_a_later_version_saved_it(log):
    assert resumes([log])
    assert not resumes([log], RULES_REVISION + 1)


def test_shapes_and_lagging_shards_need_the_grants_again(log):
    assert not resumes([log], against=POLICY)
    assert not resumes(Forger.shards(2))


def test_an_unsorted_policy_is_judged_again(log):
    log.apply(replace(POLICY, metrics=POLICY.metrics[::-1]))
    assert not resumes([log])


def test_an_entry_that_0_1_0_could_not_read_is_judged_again(log):
    log.append(b'{"kind":"later"}')
    assert not resumes([log])
