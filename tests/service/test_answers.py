from dataclasses import fields

import pytest

import reach
from reach.service import answers


@pytest.mark.parametrize("name", ["Cell", "Image", "Predecessors", "Progress", "Successors", "Witness"])
def test_an_answer_has_only_fields_of_the_librarys_type(name):
    assert getattr(answers, name).model_fields.keys() <= {item.name for item in fields(getattr(reach, name))}
