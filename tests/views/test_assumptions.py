import reach

DISTURBED = {"state": {"x": [-2, 2]}, "disturbance": {"d": [-1, 1]}, "property": {"avoid": "x > 1.5"}}
CHOSEN = "Chosen anew at each step, in any way: d in [-1, 1]."


def test_a_flow_says_that_its_disturbance_is_held_for_each_period():
    problem = reach.build_problem(DISTURBED | {"derivative": {"x": "d - x"}, "time": {"period": 0.25}})
    sentences = reach.assumptions(problem)
    assert "A step is a period of 0.25, for which actions are held." in sentences
    assert (
        f"{CHOSEN} Each is held for its period: one that varies within a period is not covered." in sentences
    )


def test_a_map_has_no_period_to_speak_of():
    sentences = reach.assumptions(reach.build_problem(DISTURBED | {"next": {"x": "(x + d) / 2"}}))
    assert CHOSEN in sentences and "period" not in " ".join(sentences)
