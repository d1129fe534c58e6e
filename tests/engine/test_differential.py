"""Verdicts on random systems against plain simulation, plain replay and the checker."""

from collections import Counter

import pytest

from tests.engine.random_systems import random_system

BATCH = 50


def verdict_of(seed):
    plain, traces = random_system(seed)
    try:
        run = plain.verify(max_cells=1500)
        plain.confirm(run, traces)
        plain.confirm_reachable_sets(run, traces, steps=6)
    except Exception as error:
        error.add_note(f"seed {seed}: {plain.document}")
        raise
    return run.verdict


@pytest.mark.parametrize("first", range(0, 4 * BATCH, BATCH))
def test_no_verdict_is_contradicted_and_both_occur_often(first):
    counts = Counter(map(verdict_of, range(first, first + BATCH)))
    assert min(counts["proved"], counts["refuted"]) >= BATCH / 4, counts
