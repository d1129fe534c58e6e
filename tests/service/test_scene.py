import json

import numpy as np
import pytest

import reach
from partition import Partition
from reach.runs.run import Grid
from reach.service.scene import Camera, Scene


def unpack(data):
    length = int.from_bytes(data[:4], "little")
    header = json.loads(data[4 : 4 + length])
    for name, array in header["arrays"].items():
        header[name] = np.frombuffer(data, array["type"], array["size"], 4 + length + array["offset"])
    return header


def uneven_scene(dims):
    names = "abc"[:dims]
    document = {
        "state": {x: [0, 1] for x in names},
        "next": {x: x for x in names},
        "property": {"avoid": "a > 0.75"},
    }
    partition, random = Partition([0] * dims, [1] * dims), np.random.default_rng(dims)
    for _ in range(22):
        cells = partition.cells()
        partition.split(random.choice(cells, -(-len(cells) // 3), replace=False))
    nodes = partition.node_count
    tree = (partition.roots, partition.child, partition.axis, partition.cut)
    marks = (np.ones(nodes, np.uint8), np.full(nodes, -1, np.int32), np.zeros(nodes, bool))
    return Scene(reach.build_problem(document), Grid(np.empty((1, 0), np.int64), *tree, *marks), None)


@pytest.mark.parametrize(("dims", "axes"), [(1, (0,)), (2, (0, 1)), (2, (1, 0)), (3, (2, 0))])
@pytest.mark.parametrize("window", [(0, 1, 0, 1), (-0.5, 0.4, 0.3, 0.35), (2, 3, 0, 1)])
def test_each_pixel_shows_the_cell_at_its_centre(dims, axes, window):
    scene, camera = uneven_scene(dims), Camera(axes, window, (37, 16), (0.5,) * dims, 0)
    view = unpack(scene.view(camera))
    drawn = np.full((16, 37), -1)
    for id, (left, right, bottom, top) in zip(view["id"], view["boxes"].reshape(-1, 4), strict=True):
        assert left < right and bottom < top and (drawn[bottom:top, left:right] == -1).all()
        drawn[bottom:top, left:right] = id
    points = np.full((16, 37, dims), 0.5)
    for axis, centres in zip(axes, np.meshgrid(camera.centres(0), camera.centres(1)), strict=False):
        points[..., axis] = centres
    assert (drawn.ravel() == scene.partition.locate(points.reshape(-1, dims))).all()
    assert (view["region"] == (points[..., 0].ravel() > 0.75)).all()
    volumes = (scene.partition.upper - scene.partition.lower).prod(axis=1)
    assert np.allclose(2 ** view["size"], volumes[view["id"]])


def test_a_set_shows_its_smallest_cell_and_tells_slices_apart():
    lower = np.array([[0.5, 0.25, 0.0], [0.1, 0.9, 0.6], [0.0, 0.0, 0.0]])
    upper = np.array([[1.0, 0.5, 0.6], [0.1 + 1e-9, 0.9 + 1e-9, 1.0], [0.05, 1.0, 1.0]])
    camera = Camera((0, 1), (0.06, 1.06, 0, 1), (4, 4), (0.5, 0.5, 0.5), 0)
    view = unpack(uneven_scene(3).set_view(camera, lower, upper, np.empty((3, 0), np.int64)))
    here, anywhere = (np.unpackbits(view[name]).reshape(4, 4).tolist() for name in ("here", "anywhere"))
    assert here == [[0, 0, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]]
    assert anywhere == [[0, 0, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0], [1, 0, 0, 0]]


def test_the_view_takes_a_mode_that_the_run_met(service, thermostat):
    def mode(path, **query):
        return unpack(service.http.get(f"/runs/{thermostat}/{path}", params=query).content)["mode"]

    assert mode("view", at="heater=1,age=1") == {"heater": 1, "age": 1}
    assert mode("view", at="heater=1,age=7") == {"heater": 1, "age": 2}
    assert mode("view/reachable", at="heater=1,age=1", step=0, follow=True) == {"heater": 0, "age": 2}
