from dataclasses import fields

import pytest

import reach
from reach.service import answers


@pytest.mark.parametrize("name", ["Image", "Predecessors", "Successors", "Witness"])
def test_an_answer_has_only_fields_of_the_librarys_type(name):
    widest = reach.PipeSuccessors if name == "Successors" else getattr(reach, name)
    assert getattr(answers, name).model_fields.keys() <= {item.name for item in fields(widest)}


def test_the_clients_cells_and_progress_are_the_librarys_and_keep_their_json():
    plain = {"id": 3, "lower": [0.0], "upper": [1.0], "mode": {"m": 1}}
    cell = answers.Cell(**plain)
    assert isinstance(cell, reach.Cell) and cell.lower == [0.0]
    assert cell.model_dump() == cell.to_json() == plain
    stored = {"phase": "proving", "round": 1, "cells": 2, "blocking": 1, "steps": None, "seconds": 0.5}
    progress = answers.Progress(**stored, snapshot=4)
    assert isinstance(progress, reach.Progress) and progress.snapshot == 4
    assert stored.items() <= progress.model_dump().items()
