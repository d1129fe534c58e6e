import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shapely

import reach
import systems
from reach.errors import InputError
from reach.model.simulator import Simulator, Status
from reach.queries import Atlas
from tests.queries import samples

EVERY = ["car", "spiral", "thermostat", "heading", "latch", "steered", "cas"]


def some_rows(table, count=60):
    return np.random.default_rng(0).permutation(len(table))[:count]


def described(cells):
    """Cells of modes that a run never met have other ids in another atlas."""
    return sorted((cell.lower, cell.upper, tuple(cell.mode.values())) for cell in cells)


@pytest.mark.parametrize("name", EVERY)
def test_the_r_tree_and_the_descent_give_the_same_successors(name):
    by_index, by_descent = Atlas(samples.run(name)), Atlas(samples.run(name), descend=True)
    table = by_descent.table()
    rows = np.union1d(some_rows(table), np.flatnonzero(by_descent.graph().reaches_goal[table.ids])[:80])
    found = by_descent.successors_of_points(samples.states_in(table, rows, np.random.default_rng(1)))
    assert found.cells.tolist() == table.ids[rows].tolist()
    for k, id in enumerate(found.cells.tolist()):
        one, row = by_index.successors(cell=id), found.successors[found.offsets[k] : found.offsets[k + 1]]
        assert described(one.successors) == described(map(by_descent.cell, row))
        assert one.reaches_goal == found.reaches_goal[k]
        assert [cell.id for cell in by_descent.successors(cell=id).successors] == row.tolist()
    assert by_index._indexes and not by_descent._indexes


@pytest.mark.parametrize("name", EVERY)
def test_actions_images_and_successors_hold_sampled_steps(name):
    atlas, random = Atlas(samples.run(name)), np.random.default_rng(2)
    problem, table, simulator = atlas.problem, atlas.table(), Simulator(atlas.problem)
    rows = some_rows(table, 40).repeat(8)
    states = samples.states_in(table, rows, random)
    control, choices = simulator.control(states), random.choice(simulator.choices, len(rows))
    drawn = simulator.disturbances(
        states, control, choices, random.random((len(rows), len(problem.disturbances)))
    )
    after = simulator.step(states, control, choices, drawn)[0]
    going = np.flatnonzero(simulator.status(states) == Status.RUNNING)
    assert len(going) > 5
    for k in going:
        found, status = atlas.successors(cell=table.ids[rows[k]]), simulator.status(after[k : k + 1])[0]
        action = dict(
            zip(problem.actions, simulator.actions(states[k : k + 1], control[k : k + 1])[0], strict=True)
        )
        if name == "steered":
            assert found.actions[0]["u"] <= action["u"] <= found.actions[1]["u"]
        else:
            assert action in found.actions or (not action and not found.actions)
        x, mode = np.split(after[k], [simulator.dims])

        def holds(box, x=x, mode=mode):
            same = box.mode is None or list(box.mode.values()) == mode.tolist()
            return (
                same and (np.array(box.lower) - 1e-12 <= x).all() and (x <= np.array(box.upper) + 1e-12).all()
            )

        assert any(map(holds, found.images))
        assert found.reaches_goal or status != Status.GOAL
        assert found.may_fail or status not in (Status.BAD, Status.OUTSIDE)
        assert status in (Status.GOAL, Status.OUTSIDE) or any(map(holds, found.successors))
        json.dumps(found.to_json(), allow_nan=False)


def test_the_image_of_the_papers_example_cell_lies_inside_its_hexagon():
    p, v = (0.22235185185185186, 0.22789814814814816), (0.021338636363636365, 0.0219625)
    problem = systems.load("mountain-car", samples.constant_network(2, [0.0, 0.0, 1.0]), {"w": 0.5})
    found = reach.successors(
        reach.refine(problem, cuts={"p": p, "v": v}, max_rounds=0), {"p": p[0], "v": v[0]}
    )
    assert (found.cell.lower, found.cell.upper) == tuple(zip(p, v, strict=True))
    assert found.actions == ({"u": 1},)
    (image,) = found.images
    x, y = np.array(image.polygon).T
    for values, low, high in (
        (x, 0.24369048821548822, 0.24986064814814815),
        (y, 0.020124519553109586, 0.022274389058416624),
        (y - x, -0.22911226495867493, -0.2220399627934352),
    ):
        assert low - 1e-12 <= values.min() and values.max() <= high + 1e-12
    shares = np.random.default_rng(0).random((4000, 3))
    shares[:200] = shares[:200].round()
    at, speed, d = (
        p[0] + shares[:, 0] * (p[1] - p[0]),
        v[0] + shares[:, 1] * (v[1] - v[0]),
        shares[:, 2] - 0.5,
    )
    after = shapely.points(at + speed, speed + 0.0015 * (1 + d) - 0.0025 * np.cos(3 * at))
    assert shapely.distance(shapely.Polygon(image.polygon), after).max() <= 1e-15
    assert shapely.Polygon(image.polygon).exterior.is_ccw


def test_a_successor_whose_part_of_the_image_is_in_the_goal_is_left_out():
    document = {"state": {"x": [0, 4]}, "next": {"x": "x + 1"}, "property": {"reach": "x >= 2.5"}}
    run = reach.refine(reach.build_problem(document), cuts={"x": [1, 2, 2.25, 2.75]}, max_rounds=0)
    found = reach.successors(run, "x=1.5")
    assert [(*cell.lower, *cell.upper) for cell in found.successors] == [(2, 2.25), (2.25, 2.75)]
    assert found.reaches_goal and not found.may_fail
    assert len(Atlas(run).successors_of_points([[1.5]]).successors) == 2
    inside = reach.successors(run, "x=3")
    assert inside.reaches_goal and not inside.successors and not inside.images


def test_a_rule_that_reads_continuous_state_gives_every_action_that_a_cell_may_issue():
    document = {
        "state": {"x": [0, 3]},
        "controller": {"inputs": ["x"], "choose": "argmax", "actions": {"u": [-1, 0, 1], "cost": [5, 6, 7]}},
        "rule": [{"when": "x > 1.5", "then": -1}, {"when": "x > 2.9 and u == 1", "then": 0}],
        "next": {"x": "clip(x + 0.1 * u + 0 * cost, 0, 3)"},
        "property": {"avoid": "x > 5"},
    }
    problem = reach.build_problem(document, networks=samples.constant_network(1, [0.0, 0.0, 1.0]))
    atlas = Atlas(reach.refine(problem, cuts={"x": [1, 2]}, max_rounds=0))
    up, down = {"u": 1, "cost": 7}, {"u": -1, "cost": 5}
    expected = [(up,), (down, up), (down,)]
    assert [atlas.successors({"x": x}).actions for x in (0.5, 1.5, 2.5)] == expected
    places, sets = atlas.action_sets(np.array([atlas.cell_at({"x": x}).id for x in (0.5, 1.5, 2.5)]))
    assert [sets[place] for place in places] == expected


def test_an_edge_belongs_to_the_upper_cell_and_the_top_to_the_top_cell():
    atlas = Atlas(samples.run("car"))
    table = atlas.table()
    for row in some_rows(table):
        assert atlas.cell_at(dict(zip("pv", table.lower[row], strict=True))).id == table.ids[row]
    assert atlas.cell_at("p=0.6, v=0.07").upper == (0.6, 0.07)


def test_labels_expressions_and_omitted_discrete_variables():
    atlas = Atlas(samples.run("thermostat"))
    assert atlas.cell_at("temperature=20").mode == {"heater": 0, "age": 2}
    assert atlas.cell_at("temperature=max(40/2, 3),heater=ON") == atlas.cell_at(
        {"temperature": 20, "heater": 1}
    )


def test_a_mode_that_the_run_never_met_is_planted_and_stays_out_of_the_runs_own_cells():
    run = samples.run("latch")
    atlas, fresh = Atlas(run), Atlas(run)
    assert atlas.modes() == [{"k": 1}]
    found = atlas.successors("x=0.9,k=HIGH")
    assert found.cell.id >= len(run.grid.child) and atlas.cell(found.cell.id) == found.cell
    assert {cell.mode["k"] for cell in found.successors} == {2, 3}
    assert atlas.table().to_json() == fresh.table().to_json() and len(atlas.table()) == run.cells
    assert atlas.table(mode="k=HIGH").ids.tolist() == [found.cell.id]
    top = atlas.cell_at("x=0.9")
    assert [cell.id for cell in atlas.predecessors(cell=found.cell.id).predecessors] == [top.id]
    assert np.flatnonzero(atlas.graph().unexplored).tolist() == [top.id]
    assert atlas.graph().indices.max() < len(run.grid.child)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"at": "temperature=31"}, "temperature = 31 is outside the domain. Give a number from 10 to 30"),
        ({"at": "temprature=20"}, "Did you mean 'temperature'"),
        ({"at": "heater=ON"}, "no value for temperature"),
        ({"at": "temperature=20,heater=on"}, "Did you mean 'ON'"),
        ({"at": "temperature=20,age=1.5"}, "a whole number from 1 to 2"),
        ({"at": "temperature=20,5"}, "decimals with a point"),
        ({"at": "temperature=20,temperature=21"}, "given twice"),
        ({"at": "temperature=nan"}, "not a finite number"),
        ({"at": {"temperature": 10**400}}, "not a finite number"),
        ({"at": {"temperature": None}}, "not a finite number"),
        ({"at": "temperature=__import__('os')"}, "not a number"),
        ({"cell": 0}, "was split"),
        ({"cell": 10**30}, "there is no cell"),
        ({"cell": -1}, "0 or more"),
        ({"cell": 1.5}, "whole number"),
        ({}, "either a point"),
        ({"at": "temperature=20", "cell": 3}, "either a point"),
    ],
)
def test_a_bad_point_or_id_is_refused_with_a_remedy(question, words):
    with pytest.raises(InputError) as raised:
        reach.successors(samples.run("thermostat"), **question)
    assert words in str(raised.value)


def test_points_outside_the_domain_have_no_cell():
    atlas = Atlas(samples.run("thermostat"))
    points = [[9, 0, 2], [20, 0, 2], [np.nan, 0, 2], [20, 0.5, 2], [20, 0, 3], [20, np.inf, 1], [25, 1, 1]]
    found = atlas.successors_of_points(points)
    assert (found.cells >= 0).tolist() == (np.diff(found.offsets) > 0).tolist() == [0, 1, 0, 0, 0, 0, 1]
    assert atlas.successors_of_points([[20]]).cells[0] == found.cells[1]
    assert atlas.successors_of_points([]).to_json()["offsets"] == [0]
    assert atlas.successors_of_points(points, len(found.successors)).to_json() == found.to_json()
    with pytest.raises(InputError, match="fewer points"):
        atlas.successors_of_points(points, len(found.successors) - 1)
    for bad in ([[20, 0]], [20], [["a"]], [[1], [1, 2]]):
        with pytest.raises(InputError, match="temperature, heater, age"):
            atlas.successors_of_points(bad)


@pytest.mark.parametrize("name", ["thermostat", "steered"])
def test_predecessors_invert_successors(name):
    atlas, other = Atlas(samples.run(name)), Atlas(samples.run(name))
    ids = atlas.table().ids.tolist()
    forward = {(id, cell.id) for id in ids for cell in other.successors(cell=id).successors}
    assert (
        forward == {(cell.id, id) for id in ids for cell in atlas.predecessors(cell=id).predecessors} != set()
    )


@pytest.mark.parametrize(
    ("name", "wkt", "axes", "columns"),
    [
        ("car", "POLYGON ((-0.3 0, 0.3 0.035, -0.9 0.05, -0.3 0))", None, [0, 1]),
        ("car", "POINT (0.6 0.07)", None, [0, 1]),
        ("heading", "POLYGON ((0 0, 0.5 1, -0.5 2, 0 0))", "z,psi", [2, 0]),
        ("heading", "LINESTRING (0 0, 1 1)", None, [0, 1]),
        ("cas", "POLYGON ((0 0, 1000 0, 10 5, 0 0))", None, [0, 1]),
    ],
)
def test_overlap_agrees_with_brute_force(name, wkt, axes, columns):
    atlas = Atlas(samples.run(name))
    table = atlas.table()
    boxes = shapely.box(*table.lower[:, columns].T, *table.upper[:, columns].T)
    expected = table.ids[shapely.intersects(shapely.from_wkt(wkt), boxes)].tolist()
    assert [cell.id for cell in atlas.overlap(wkt, axes=axes).cells] == expected != []
    page = atlas.overlap(wkt, axes=axes, offset=1, limit=3)
    assert ([cell.id for cell in page.cells], page.total) == (expected[1:4], len(expected))


def test_overlap_with_one_variable_and_some_of_the_discrete_ones():
    atlas = Atlas(samples.run("thermostat"))
    table = atlas.table()
    meets = sum(
        (table.lower[:, 0] <= high) & (table.upper[:, 0] >= low) for low, high in ((16, 17), (24, 24))
    )
    found = atlas.overlap(
        "GEOMETRYCOLLECTION (POLYGON ((16 5, 17 5, 17 6, 16 5)), MULTIPOINT (24 0))", "heater=ON"
    )
    assert [cell.id for cell in found.cells] == table.ids[(meets > 0) & (table.modes[:, 0] == 1)].tolist()
    assert atlas.table(mode={"heater": "ON"}).ids.tolist() == table.ids[table.modes[:, 0] == 1].tolist()


@pytest.mark.parametrize(
    "wkt",
    [
        "",
        "POLYGON EMPTY",
        "POLYGON ((0 0, 1 1",
        "POLYGON ((0 0, 1 0, 1 1))",
        "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))",
        "POLYGON ((0 0, nan 1, 1 0, 0 0))",
        "POLYGON ((0 0, 1e999 1, 1 0, 0 0))",
        "CIRCULARSTRING (0 0, 1 1, 2 0)",
        "POINT (0 0)\0",
        "POINT (\udcff 0)",
        pytest.param("GEOMETRYCOLLECTION (" * 100_000, id="deep"),
        None,
    ],
)
def test_a_bad_polygon_is_refused(wkt):
    with pytest.raises(InputError, match=r"^polygon: "):
        reach.overlap(samples.run("spiral"), wkt)


@pytest.mark.parametrize("axes", ["x", "x,x", "x,q", (0, 2), (0, 1, 1)])
def test_bad_axes_are_refused(axes):
    with pytest.raises(InputError, match=r"ax[ei]s"):
        reach.overlap(samples.run("spiral"), "POINT (0 0)", axes=axes)


def test_steps_fall_along_every_edge_whether_or_not_the_run_has_ranks():
    proof = samples.run("spiral")
    bare = reach.refine(proof.problem, grid=proof.grid, max_rounds=0)
    assert (bare.grid.labels < 0).all()
    for run in (proof, bare):
        atlas = Atlas(run)
        table, graph = atlas.table(), atlas.graph()
        steps = np.full(len(graph.indptr) - 1, -1)
        steps[table.ids] = table.steps
        assert 0 < table.steps.max() <= proof.steps and table.steps.min() == 0 and table.proved.all()
        assert (steps.repeat(np.diff(graph.indptr)) > steps[graph.indices]).all()


def test_the_proved_region_of_a_false_property_holds_no_state_that_breaks_it():
    document = {
        "state": {"x": [0, 1]},
        "next": {"x": "x / 2 if x < 0.6 else 0.8"},
        "property": {"reach": "x <= 0.1"},
    }
    problem = reach.build_problem(document)
    cuts = samples.even_cuts(problem, 20)
    for run in (reach.verify(problem, cuts=cuts), reach.refine(problem, cuts=cuts, max_rounds=0)):
        atlas = Atlas(run)
        proved, table = atlas.table(proved=True), atlas.table()
        assert 0.5 <= proved.upper.max() < 0.6 and (table.steps[table.upper[:, 0] > 0.6] == -1).all()


def test_the_tables_actions_hold_the_networks_choice_and_are_narrow():
    atlas = Atlas(samples.run("car"))
    table = atlas.table()
    rows = np.arange(len(table)).repeat(5)
    best = (
        atlas.problem.networks[0].evaluate(samples.states_in(table, rows, np.random.default_rng(0))).argmax(1)
    )
    assert (table.actions[rows] >> best & 1).all() and (np.bitwise_count(table.actions) == 1).mean() > 0.5


def test_threads_may_share_an_atlas_while_it_plants_modes():
    run, random = samples.run("cas"), np.random.default_rng(3)
    values = random.integers([-3000, -40, 0, 0, 0], [3000, 40, 41, 9, 9], (80, 5)).tolist()
    questions = [dict(zip(("h", "rate", "tau", "advisory", "latest"), row, strict=True)) for row in values]

    def answer(atlas, at):
        atlas.reachable(at["tau"])
        return described(atlas.successors(at).successors)

    alone, shared = Atlas(run), Atlas(run)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda at: answer(shared, at), questions)) == [
            answer(alone, at) for at in questions
        ]
