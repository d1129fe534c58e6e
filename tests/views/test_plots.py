"""Figures are compared with what the problems' equations say, by reading their artists and pixels."""

import functools
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import shapely
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import cli
import reach
import systems
from reach.errors import InputError
from reach.networks import Network
from reach.views.plots import PlotOptions, plot
from reach.views.plots.figures import build
from reach.views.plots.maps import steps_field
from reach.views.plots.style import house_style
from reach.views.plots.subject import Subject
from reach.views.plots.view import make_view

AT = {"x": 0.5, "y": 0.5}
HOSTILE = r"$\frac{$ <script>&"


def linear(*rows):
    return Network.from_arrays([rows], [[0.0] * len(rows)])


@functools.cache
def slider(w=0.0, goal=0.2, name="slider", unit="m"):
    """Pushed towards x = 0 by 0.1 a step, less the disturbance, while y halves."""
    document = {
        "name": name,
        "parameters": {"w": w, "goal": goal},
        "state": {"x": {"range": [-1, 1], "unit": unit}, "y": [-1, 1]},
        "disturbance": {"d": ["-w", "w"]},
        "controller": {"inputs": ["x", "y"], "choose": "argmax", "actions": {"u": [-1, 1]}},
        "next": {"x": "clip(x + 0.1 * (u + d), -1, 1)", "y": "y / 2"},
        "property": {"reach": "abs(x) <= goal"},
    }
    document["controller"]["names"] = ["LEFT", "RIGHT"]
    return reach.verify(reach.build_problem(document, networks=linear([1, 0], [-1, 0])), max_cells=50_000)


@functools.cache
def countdown():
    """One continuous variable. The network says HIGH where x > k / 4, and a rule says so at k = 4."""
    document = {
        "state": {"x": [0, 1]},
        "discrete": {"k": [0, 4], "gear": {"names": ["LOW", "HIGH"]}},
        "controller": {"inputs": ["x", "k"], "choose": "argmax", "actions": {"u": [0, 1]}, "names": "gear"},
        "rule": [{"when": "k == 4", "then": "HIGH"}],
        "next": {"x": "x / 2", "k": "k - 1", "gear": "u"},
        "initial": {"x": [0.5, 1], "k": 4, "gear": "LOW"},
        "property": {"avoid": "k == 0 and x > 0.5", "end": "k == 0"},
    }
    problem = reach.build_problem(document, networks=linear([0, 0.25], [1, 0]))
    return reach.verify(problem, cuts={"x": [k / 16 for k in range(1, 16)]})


@functools.cache
def spinner():
    """Three dimensions, one of them periodic, under the continuous action u = -x - 2 z."""
    document = {
        "state": {"x": [-1, 1], "a": {"range": [0, 1], "periodic": True}, "z": [-1, 1]},
        "controller": {"inputs": ["x", "z"], "outputs": ["u"]},
        "next": {"x": "x + 0.2 * u", "a": "a + 0.3", "z": "z / 2"},
        "initial": {"x": [0.5, 0.6], "a": [0.8, 0.9], "z": [-0.1, 0.1]},
        "property": {"avoid": "x < 0.2"},
    }
    return reach.verify(reach.build_problem(document, networks=linear([-1, -2])))


@functools.cache
def drifter():
    """No controller."""
    document = {"state": {"x": [0, 1]}, "next": {"x": "0.9 * x"}, "property": {"reach": "x < 0.1"}}
    return reach.verify(reach.build_problem(document))


def without_witness():
    return replace(slider(), result=replace(slider().result, witness=None))


def figure_of(kind, *runs, **options):
    with house_style():
        figure = build(kind, [Subject(run) for run in runs], PlotOptions(**options))
        figure.canvas.draw()
    return figure


def legend(figure):
    (found,) = figure.legends
    return {text.get_text(): handle for text, handle in zip(found.texts, found.legend_handles, strict=True)}


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def svg_words(path):
    return set(ElementTree.parse(path).getroot().itertext())


def label_at(figure, panel, x, y):
    """The legend entry whose colour the rendered figure has at this point."""
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    column, row = panel.transData.transform((x, y)).astype(int)
    colour = np.median(pixels[row - 2 : row + 3, column - 2 : column + 3, :3], axis=(0, 1)) / 255
    patches = {label: h.get_facecolor() for label, h in legend(figure).items() if hasattr(h, "get_facecolor")}
    return next((k for k, c in patches.items() if c[3] and np.allclose(to_rgb(c), colour, atol=0.01)), None)


def test_the_policy_map_and_its_legend_agree_with_the_network():
    figure = figure_of("policy", slider())
    (panel,) = figure.axes
    assert [label_at(figure, panel, x, 0.5) for x in (-0.6, 0.6)] == ["RIGHT", "LEFT"]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x (m)", "y")
    assert "goal" in legend(figure)


def test_a_countdown_is_an_axis_and_rules_apply():
    figure = figure_of("policy", countdown())
    (panel,) = figure.axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("k", "x")
    for k in range(1, 5):
        for x in (0.1, 0.4, 0.6, 0.9):
            assert label_at(figure, panel, k, x) == ("HIGH" if k == 4 or x > k / 4 else "LOW")
    hatched = panel.collections[0].get_paths()[0].get_extents()
    np.testing.assert_allclose(hatched.extents, [-0.5, 0.5, 0.5, 1], atol=0.005)


def test_a_continuous_policy_is_sliced_and_zoomed():
    figure = figure_of("policy", spinner(), axes=("x", "a"), at={"z": "1/4"}, window={"x": (0, 5)})
    values = figure.axes[0].images[0].get_array()
    assert figure.axes[0].get_xlim() == (0, 1)
    np.testing.assert_allclose(values[7], -(np.arange(512) + 0.5) / 512 - 0.5)
    assert "z = 0.25" in words(figure)


def test_no_pixel_claims_fewer_steps_than_a_run_from_it_takes():
    run = slider(0.5)
    view = make_view(run.problem, PlotOptions())
    shown = steps_field(Subject(run), view).values
    furthest = np.abs(view.axes[0].centres()) + 0.99 / 512
    assert (shown >= np.ceil((furthest - 0.2) / 0.05 - 1e-9)).all()
    assert shown.max() == run.steps


def test_a_state_that_never_arrives_has_no_bound():
    run = slider(1.5)
    assert run.verdict == "refuted"
    figure = figure_of("steps", run)
    assert label_at(figure, figure.axes[0], 0.9, 0.1) == "no bound"


def test_density_adds_up_to_the_cells():
    figure = figure_of("density", spinner())
    assert figure.axes[0].images[0].get_array().mean() * 100**2 == pytest.approx(spinner().cells)
    assert "summed over z" in words(figure)


def test_blocking_cells_are_marked_on_an_unknown_run():
    run = reach.verify(slider(0.5).problem, max_rounds=0, cuts={"x": [0.0]})
    assert run.verdict == "unknown"
    assert "cells that block the proof" in legend(figure_of("density", run))


def test_reachable_sets_hold_the_true_sets_and_shrink():
    figure = figure_of("reachable", slider(), times=(0, 4), samples=0)
    first, later = figure.axes
    assert label_at(figure, first, 0.9, 0.9) == "may be reached"
    assert label_at(figure, later, 0.5, 0) == label_at(figure, later, -0.5, 0) == "may be reached"
    assert label_at(figure, later, 0.95, 0) is None
    assert later.get_title().startswith("step 4\n")


def test_simulated_runs_are_drawn_at_their_step():
    (panel,) = figure_of("reachable", slider(), times=(3,), samples=300).axes
    x, y = np.abs(panel.lines[0].get_data())
    assert 0.6 < x.max() <= 0.7 + 1e-9 and 0.1 < y.max() <= 1 / 8 and x.min() > 0.2


def test_one_dimension_is_drawn_against_the_step():
    figure = figure_of("reachable", countdown(), samples=0)
    (panel,) = figure.axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("step", "x")
    assert {label_at(figure, panel, step, 0.75 / 2**step) for step in range(5)} == {"may be reached"}
    assert label_at(figure, panel, 3, 0.9) is None


@pytest.mark.parametrize(
    ("run", "at", "axes"),
    [
        (functools.partial(slider, 0.5), {"x": 0.7, "y": 0.3}, ()),
        (spinner, {"x": 0.55, "a": 0.3, "z": 0.05}, ("z", "x")),
        (countdown, {"x": 0.7, "k": 3, "gear": "HIGH"}, ()),
    ],
)
def test_sampled_next_states_lie_in_the_drawn_images_and_successors(run, at, axes):
    panel = figure_of("cell", run(), at=at, axes=axes, samples=200).axes[1]
    *outlines, samples = (line.get_xydata() for line in panel.lines)
    cells = [path.vertices for path in panel.collections[0].get_paths()]
    assert len(samples) == 200
    for shapes in (outlines, cells):
        union = shapely.union_all([shapely.Polygon(ring) for ring in shapes])
        assert shapely.distance(union, shapely.points(samples)).max() < 1e-9


@pytest.mark.parametrize(("update", "event"), [("x + 5", "leave the domain"), ("log(x - 2)", "be undefined")])
def test_a_cell_without_successors_says_why(update, event):
    document = {"state": {"x": [0, 1]}, "next": {"x": update}, "property": {"avoid": "x < -1"}}
    run = reach.verify(reach.build_problem(document), max_rounds=0)
    panel = figure_of("cell", run, at={"x": 0.5}).axes[1]
    assert event in panel.get_title()
    assert not (panel.lines[-1].get_xdata() > panel.get_xlim()[1]).any()


def test_the_witness_is_drawn_and_broken_where_it_wraps():
    run = spinner()
    figure = figure_of("witness", run)
    drawn = figure.axes[0].lines[0].get_xydata()
    states = np.array([(state["x"], state["a"]) for state in run.witness.states])
    np.testing.assert_array_equal(drawn[~np.isnan(drawn[:, 0])], states)
    assert np.isnan(drawn[:, 0]).sum() == (np.diff(states[:, 1]) < 0).sum() > 0
    assert f"the counterexample is in the bad set at step {run.witness.steps}" in words(figure)


def test_a_parameter_plot_orders_runs_and_marks_what_failed():
    figure = figure_of("parameter", slider(0.5), slider(1.5), slider(), samples=300)
    entries = legend(figure)
    curves = {line.get_color(): line.get_xydata() for line in reversed(figure.axes[0].lines)}
    bound, opposing = (curves[entries[name].get_color()] for name in ("proved bound", "opposing disturbance"))
    np.testing.assert_array_equal(bound, [(0, slider().steps), (0.5, slider(0.5).steps), (1.5, np.nan)])
    np.testing.assert_array_equal(opposing[:, 1], [8, 16, np.nan])
    assert {"refuted", "random disturbance", "opposing disturbance: a trajectory did not arrive"} <= set(
        entries
    )


def test_compared_runs_share_a_scale_and_are_told_apart():
    left, right, _ = figure_of("compare", slider(), slider(0.5), show="steps").axes
    assert left.images[0].get_clim() == right.images[0].get_clim() == (0, slider(0.5).steps)
    assert (left.get_title(), right.get_title()) == ("w = 0: proved", "w = 0.5: proved")
    alike = figure_of("compare", slider(), slider(), names=("a.run", "b.run"), times=(1,))
    assert "b.run: proved" in words(alike)


@pytest.mark.parametrize(
    ("run", "kinds"),
    [
        (drifter, ["density", "steps", "reachable", "witness"]),
        (countdown, ["density"]),
        (spinner, ["reachable"]),
    ],
)
def test_any_shape_of_problem_has_labelled_axes(run, kinds):
    for kind in kinds:
        assert any(panel.get_xlabel() for panel in figure_of(kind, run()).axes), kind


def test_built_in_networks_have_their_advisories_named():
    run = replace(countdown(), problem=systems.load("vertical-cas"))  # A policy map reads no cells.
    figure = figure_of("policy", run, axes=("tau", "h"), at={"rate": 0, "advisory": "COC"})
    assert label_at(figure, figure.axes[0], 10, 2500) == "COC"
    assert label_at(figure, figure.axes[0], 10, 200).endswith("DES1500")  # The intruder is above.


def test_formats_follow_the_extension_and_repeat_exactly(tmp_path):
    for name, start in (("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")):
        plot("steps", slider(), tmp_path / name, PlotOptions(dpi=60))
        first = (tmp_path / name).read_bytes()
        plot("steps", [slider()], tmp_path / name, PlotOptions(dpi=60))
        assert first.startswith(start) and len(first) < 100_000 and first == (tmp_path / name).read_bytes()


def test_an_animation_has_a_frame_for_each_step(tmp_path):
    plot("animation", countdown(), tmp_path / "a.gif", PlotOptions(dpi=50, axes=("x",)))
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 5
        assert gif.convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_names_stay_text_whatever_the_users_settings(tmp_path):
    run = slider(name=HOSTILE, unit="$m$")
    with matplotlib.rc_context({"text.usetex": True}):
        plot("density", run, tmp_path / "a.svg", PlotOptions(dpi=40))
        plot("policy", run, tmp_path / "b.svg", PlotOptions(dpi=40, title="bell\x07高度"))
        assert matplotlib.rcParams["text.usetex"]
    assert {f"{HOSTILE}: cell density", "x ($m$)"} <= svg_words(tmp_path / "a.svg")
    assert "bell 高度" in svg_words(tmp_path / "b.svg")


@pytest.mark.parametrize(
    ("kind", "runs", "options", "message"),
    [
        ("polcy", [slider], {}, "Did you mean 'policy'"),
        ("policy", [slider, slider], {}, "takes one run"),
        ("compare", [slider], {}, "takes 2 to 4 runs"),
        ("compare", [slider, slider], {"show": "parameter"}, "--show"),
        ("compare", [slider, countdown], {"show": "density"}, "no state variable 'y'"),
        ("compare", [countdown, countdown], {"show": "policy", "action": "w"}, "--action"),
        ("animation", [slider], {}, "End the name with .gif"),
        ("policy", [drifter], {}, "no controller"),
        ("policy", [slider], {"axes": ("x", "q")}, "--axes: there is no state variable 'q'"),
        ("policy", [slider], {"axes": ("x", "x")}, "two different"),
        ("policy", [slider], {"axes": ("x", "y"), "at": {"x": 0}}, "'x' is on an axis"),
        ("policy", [slider], {"at": {"x": 0, "y": 0}}, "is on an axis"),
        ("policy", [slider], {"window": {"x": (2, 3)}}, "shows no value of 'x'"),
        ("policy", [slider], {"window": {"x": (0, float("nan"))}}, "--window"),
        ("policy", [slider], {"window": {"x": (0.5, 0.5 + 1e-15)}}, "too narrow"),
        ("policy", [spinner], {"window": {"z": (0, 1)}}, "no plotted variable 'z'"),
        ("policy", [spinner], {"at": {"z": 2}}, "outside the domain"),
        ("policy", [countdown], {"at": {"gear": "HIHG"}}, "Did you mean 'HIGH'"),
        ("policy", [slider], {"dpi": 10**6}, "--dpi"),
        ("steps", [countdown], {}, "no goal"),
        ("reachable", [slider], {"times": (-1,)}, "--times"),
        ("reachable", [slider], {"times": tuple(range(30))}, "at most 24"),
        ("reachable", [slider], {"samples": -1}, "--samples"),
        ("cell", [slider], {}, "--at N=V,N=V or --cell"),
        ("cell", [slider], {"cell": 10**8}, "there is no cell"),
        ("cell", [countdown], {"at": {"x": 0.5}, "axes": ("x", "k")}, "discrete"),
        ("witness", [without_witness], {}, "no witness"),
        ("parameter", [slider, slider], {}, "do not differ"),
        ("parameter", [slider, functools.partial(slider, 0.5, 0.3)], {}, "--parameter"),
        ("parameter", [slider, functools.partial(slider, 0.5)], {"parameter": "ww"}, "Did you mean 'w'"),
        ("parameter", [countdown, countdown], {}, "no goal"),
    ],
)
def test_bad_input_is_named_and_leaves_the_old_file(tmp_path, kind, runs, options, message):
    (output := tmp_path / "a.png").write_text("old")
    with pytest.raises(InputError, match=message):
        plot(kind, [run() for run in runs], output, PlotOptions(**options))
    assert output.read_text() == "old" and list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize(
    ("name", "message"), [("a.jpg", ".png or"), ("a", "no extension"), ("no/a.png", "folder")]
)
def test_a_bad_output_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        plot("policy", slider(), tmp_path / name)


def test_the_command_passes_its_flags_on(tmp_path):
    countdown().save(saved := tmp_path / "a.run")
    flags = ["--axes", "x,k", "--at", "gear=HIGH", "--window", "x=0:0.5", "--title", "mine"]
    assert cli.main(["plot", "density", str(saved), "--output", str(tmp_path / "a.svg"), *flags]) == 0
    assert "mine" in svg_words(tmp_path / "a.svg")
    assert any(text.endswith("gear = HIGH") for text in svg_words(tmp_path / "a.svg"))


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, reach.views.plots, reach.views.report; print({'numba', 'matplotlib'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_parameter_plot_keeps_its_first_name(tmp_path):
    for kind in ("parameter", "sweep"):
        reach.plot(kind, [slider(0.5), slider()], tmp_path / f"{kind}.png", reach.PlotOptions(samples=10))
    assert (tmp_path / "sweep.png").read_bytes() == (tmp_path / "parameter.png").read_bytes()


def test_a_plot_returns_its_figure_and_needs_no_file():
    figure = plot("policy", slider(), title="Mine", samples=0)
    assert figure.get_suptitle() == "Mine" and figure._repr_png_().startswith(b"\x89PNG")
    assert figure._repr_html_() is None
    assert "image/gif;base64,R0lGOD" in plot("animation", slider(), times=(0, 1), dpi=30)._repr_html_()


@pytest.mark.parametrize(
    ("kind", "options", "added"),
    [("policy", {}, 0), ("witness", {}, 0), ("reachable", {"times": (0, 1, 2)}, 2), ("cell", {"at": AT}, 1)],
)
def test_a_plot_keeps_to_the_place_of_the_callers_axes(kind, options, added):
    figure = Figure(figsize=(9, 4), dpi=30)
    other, ax = figure.subplots(1, 2)
    place = ax.get_position().padded(1e-9)
    assert plot(kind, slider(1.5, name=HOSTILE), ax=ax, samples=5, **options) is figure
    assert ax.has_data() and not other.has_data() and len(figure.axes) == 2 + added
    assert all(
        place.contains(*corner) for each in figure.axes[1:] for corner in each.get_position().corners()
    )
    assert list(figure.get_size_inches()) == [9, 4] and not figure.legends and not figure.get_suptitle()
    assert "<script>" in ax.get_title() and figure.axes[-1].get_legend()
    figure.draw_without_rendering()  # The name is no formula.


def test_several_axes_get_a_panel_each():
    panels = Figure().subplots(2, 1)
    plot("reachable", slider(), ax=panels, times=(0, 3), samples=0)
    assert "step 3" in panels[1].get_title() and panels[0].get_xlabel() == "x (m)"
    for kind, ax, words in (
        ("policy", panels, "has 1 panel,"),
        ("policy", "ax", "not a"),
        ("animation", panels, "own"),
    ):
        with pytest.raises(InputError, match=words):
            plot(kind, slider(), ax=ax)
