"""Pictures of flowpipe runs are compared with what the problems' equations say."""

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from PIL import Image

import reach
from reach.views.pipes import sketch
from reach.views.pipes.paths import line
from reach.views.pipes.regions import Regions
from reach.views.pixels import Frame
from reach.views.plots import PlotOptions
from reach.views.plots.figures import build
from reach.views.plots.style import STATUS_COLOURS, house_style
from reach.views.plots.subject import Subject
from reach.views.report import report_html
from tests.conftest import CASES
from tests.queries.piped import SWING, WALK, divided, even, swing, verified
from tests.queries.test_pipes import DATA


def figure_of(kind, run, **options):
    with house_style():
        figure = build(kind, [Subject(run)], PlotOptions(**options))
    return figure, " ".join(text.get_text().replace("\n", " ") for text in figure.findobj(Text))


def at(image, x, y):
    left, right, bottom, top = image.get_extent()
    pixels = image.get_array()
    return pixels[
        int((y - bottom) / (top - bottom) * len(pixels)), int((x - left) / (right - left) * pixels.shape[1])
    ]


def test_the_pipe_covers_a_proved_start_s_path_and_not_the_middle():
    figure, words = figure_of("pipe", divided(), axes=("x", "v"))
    proved = figure.axes[0].images[-1]
    assert all(at(proved, *point)[3] for point in swing((0.85, 0.05), np.linspace(0, 4, 50)))
    assert not at(proved, 0, 0)[3] and not at(proved, 0, -1.35)[3]
    assert all(part in words for part in ("bad set", "counterexample", "refuted starts", "x (m)"))
    assert "thinned" not in words


def test_the_legend_says_when_a_set_counts():
    run = even(reach.parse_problem(SWING.replace("within = 32", "during = [3, 4]")), [1, 1])
    assert "bad set from t = 3 to 4" in figure_of("pipe", run, axes=("x", "v"))[1]


def test_simulated_runs_and_the_counterexample_follow_the_equations_between_samples():
    portrait = Subject(divided()).portrait
    for path in [*portrait.runs(6), portrait.witness]:
        path = path[~np.isnan(path[:, 0])]
        assert path[:, :2] == pytest.approx(swing(path[0, :2], path[:, 2]), abs=1e-5) and path[1, 2] == 1 / 64
    assert line(portrait.problem, portrait.witness, (2, 0))[:, 1].min() < -1.2


def test_a_slanted_set_is_drawn_as_its_zonotope():
    run, frame = verified(WALK), Frame((-4, 4, -4, 4), (80, 80))
    up, across = np.nonzero(Subject(run).portrait.sketch.mask(frame, (0, 1), step=3))
    assert abs(up - across).max() <= 2 and across.min() <= 10 and across.max() == 79


def test_too_many_pipes_are_thinned_evenly_and_the_picture_says_so(monkeypatch):
    monkeypatch.setattr(sketch, "MOST_CELLS", 9)
    run = even(reach.parse_problem(SWING), [20, 20])
    assert "thinned: the pipes of 9 of the 400 starting cells" in figure_of("pipe", run)[1]
    portrait = Subject(run).portrait
    places = (portrait.starts.partition.lower[portrait.starts.cells] - [0.8, 0]) / [0.5, 0.6]
    drawn = places[np.isin(portrait.starts.cells, list(portrait.sketch.pipes))]
    assert np.linalg.norm(places[:, None] - drawn, axis=2).min(axis=1).max() < 0.4


def test_the_map_of_starts_has_each_status_where_it_is_true():
    figure, words = figure_of("starts", divided())
    (image,) = figure.axes[0].images
    for point, colour in zip([(0.85, 0.1), (1.28, 0.55), (1.2, 0.001)], STATUS_COLOURS, strict=True):
        assert list(at(image, *point)) == pytest.approx([*to_rgb(colour), 1])
    assert f"{int(divided().result.share.proved * 1e4) / 100:g} % are proved" in words
    mixed = figure_of("starts", divided(), axes=("x",))
    assert "mixed by volume over v" in mixed[1]
    assert 0.55 < at(mixed[0].axes[0].images[0], 1.15, 0.5)[0] < 0.85


def test_the_map_leaves_out_what_is_no_start():
    (image,) = (
        figure_of("starts", even(reach.load_problem(CASES / "slanted-start.toml"), [2, 2]))[0].axes[0].images
    )
    assert [at(image, x, x)[3] for x in (0.1, 0.45, 0.55, 0.9)] == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("claim", "columns", "expected"),
    [
        ({"avoid": "max(abs(a), abs(c)) > 1"}, (0, 1), ["....", "..##", "...."]),
        ({"avoid": "a > 1 and b > 1 and c > 1"}, (0, 1), ["....", "....", "..##"]),
        ({"reach": "a < 1 and c < 1", "during": [3, 3]}, (0, 1), ["##..", "....", "...."]),
        ({"reach": "c < 1"}, (0, 1), ["....", "....", "...."]),
        ({"avoid": "a > 1", "during": [0.5, 1]}, (3, 0), ["....", ".#..", "...."]),
        ({"reach": "a > 1 and k == 2"}, (3, 0), [".##.", "....", "...."]),
        ({"avoid": "a > t + 1", "within": 9}, (3, 0), ["....", "##..", "...."]),
    ],
)
def test_the_goal_and_the_bad_set_on_two_of_three_axes(claim, columns, expected):
    document = {
        "state": dict.fromkeys("abc", (-5, 5)),
        "derivative": dict.fromkeys("abc", 0),
        "time": {"period": 0.5},
    }
    document |= {"discrete": {"k": [0, 3]}, "next": {"k": "min(k + 1, 3)"}, "initial": {"k": 0}}
    masks = Regions(reach.build_problem(document | {"property": claim})).masks(
        Frame((0, 2, 0, 4), (4, 1)), columns
    )
    assert ["".join(".#"[int(x)] for x in mask[0]) for mask in masks] == expected


@pytest.mark.parametrize("kind", ["pipe", "reachable", "density", "steps", "witness", "cell", "animation"])
def test_every_kind_is_drawn_for_an_unbounded_flow(kind, tmp_path):
    path = tmp_path / ("a.gif" if kind == "animation" else "a.png")
    options = PlotOptions(dpi=40, times=(0, 2, 4), at={"x": 1, "v": 0} if kind == "cell" else {})
    reach.plot(kind, divided(), path, options)
    with Image.open(path) as image:
        assert (
            image.n_frames == (3 if kind == "animation" else 1)
            and len(image.convert("RGB").getcolors(10**6)) > 20
        )


def test_runs_are_compared_and_bad_requests_refused(tmp_path):
    path, cells = tmp_path / "a.svg", reach.load_run(DATA / "thermostat-v1.run")
    reach.plot("compare", [divided(), verified(SWING)], path, PlotOptions(names=("first", "second")))
    assert "second: refuted" in path.read_text()
    for kind, runs, options, words in [
        ("pipe", cells, {}, "has no flowpipes"),
        ("pipe", divided(), {"axes": ("x", "z")}, "no continuous variable 'z'"),
        ("cell", divided(), {}, "one cell must be named"),
        ("compare", [divided(), divided()], {"show": "policy"}, "no controller"),
    ]:
        with pytest.raises(reach.InputError, match=words):
            reach.plot(kind, runs, path, PlotOptions(**options))


def test_the_report_has_the_shares_and_every_figure():
    page = report_html(divided(), "a.run")
    assert "left out" not in page and "Starts refuted" in page and "flowpipes" in page
    assert all(f'alt="The {kind} plot"' in page for kind in ("pipe", "plane", "starts", "witness"))
