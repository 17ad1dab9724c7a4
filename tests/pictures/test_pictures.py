"""Pictures of results that are written here by hand, so that what they must show is known."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib import colormaps, dates
from PIL import Image

import app
from app.base.errors import InputError
from app.files.frames import read_frames
from app.pictures import given, scenes
from app.pictures.charts import Chart, Marks
from app.pictures.figures import as_image
from app.pictures.labels import Labels
from app.pictures.maps import FlatMap, round_ticks
from app.pictures.outlines import outline
from app.pictures.profiles import Profile
from app.pictures.rendering import Rendering
from tests.support import ROOT, box, case, command

TIME = np.concatenate([[0], np.geomspace(1e-5, 100, 200)])
PLAIN = Labels()


def panels(columns, time=TIME, **options):
    figure = Chart({"step": np.arange(len(time)), "time": time} | columns, **options).figure()
    return {axes.get_ylabel(): axes for axes in figure.axes}


def legend(axes):
    return axes.get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("time", "options", "text"),
    [
        (9.468e8, {}, "t = 9.468×10⁸"),
        (9.468e8, {"units": {"t": "s"}}, "t = 30 years"),
        (9.468e8, {"units": {"t": "s"}, "time_in": "days"}, "t = 10960 days"),
        (48, {"units": {"t": "hours"}, "names": {"t": "age"}}, "age = 48 hours"),
        (0.5, {"units": {"t": "d"}}, "t = 0.5 d"),
        (1e-12, {"units": {"t": "pore volumes"}}, "t = 10⁻¹² pore volumes"),
        (0, {"units": {"t": "s"}}, "t = 0 s"),
    ],
)
def test_times_are_readable(time, options, text):
    assert Labels(**options).moment(time) == text


def test_ticks_are_round_on_a_meshed_ball_and_far_from_the_origin():
    assert round_ticks((-3.987, 3.993)) == [-4, -2, 0, 2, 4]
    assert round_ticks((5000012.3, 5000093.1)) == [5000020, 5000040, 5000060, 5000080]


@pytest.mark.parametrize(
    ("values", "scales"),
    [
        (1 / (1 + 10 * TIME**0.7), ("log", "log")),
        (-1 / (1 + 10 * TIME**0.7), ("log", "log")),
        (np.exp(-TIME / 8), ("linear", "log")),
        (np.exp(-TIME / 8) * np.cos(TIME), ("linear", "linear")),
        (np.exp(-TIME / 100), ("linear", "linear")),
        (np.sqrt(TIME), ("linear", "linear")),
    ],
)
def test_tails_get_logarithmic_axes(values, scales):
    axes = panels({"probe_a": values})["u at the probes"]
    assert (axes.get_xscale(), axes.get_yscale()) == scales
    assert axes.get_ylim()[0] <= axes.lines[0].get_ydata()[-1] <= axes.get_ylim()[1]
    assert legend(axes) == ["−a" if values[0] < 0 else "a"]
    axes = panels({"probe_a": values}, time_scale="linear", value_scale="linear")["u at the probes"]
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")


def test_each_column_has_its_panel_and_what_says_nothing_has_none():
    columns = dict.fromkeys(["integral", "mass", "bath_rim", "released", "mass_lost"], TIME)
    found = panels(columns | {"kirchhoff": 1 + 0 * TIME}, labels=Labels(own_names=["mass_lost"]))
    assert list(found) == ["released", "mass_lost", "u in the bath", "mass", "step size"]
    found = panels({"integral": TIME**2, "mass": 2 * TIME, "mass_a": TIME, "kirchhoff": 1 + TIME})
    assert list(found) == ["mass", "∫u", "Kirchhoff coefficient", "step size"]
    assert legend(found["mass"]) == ["total", "a"]
    columns = {"l2_norm": 1 + TIME, "integral": TIME, "mass": 4e6 * TIME, "inflow_a": 0 * TIME}
    found = panels(columns | {"amount_a": 1e-9 * np.sin(TIME), "probe_a": 1e-15 * TIME})
    assert list(found) == ["mass", "L² norm ‖u‖", "step size"]


def test_a_spike_after_a_jump_is_cut_off_and_a_brief_peak_is_not():
    sections = {"mesh": box(1, 200), "output": {"probes": {"s": 0}}}
    value = {"xmin": {"value": "step(t - 0.4)"}, "xmax": {"value": 0}}
    (axes,) = app.simulate(case(boundary=value, **sections)).plot("inflow_xmin").axes
    assert 2 * axes.lines[0].get_ydata()[-1] < axes.get_ylim()[1] < 7
    assert axes.get_title("right") == "spikes are cut off"
    pulse = value | {"xmin": {"inflow": "exp(-((t - 0.4) / 1e-3)^2)"}}
    (axes,) = app.simulate(case(boundary=pulse, **sections)).plot("inflow_xmin").axes
    assert axes.get_ylim()[1] > 1


def test_the_axis_has_dates_where_the_data_had_them():
    table = {"data": "date,rain\n2024-03-01,0\n2024-05-01,2\n2024-09-01,1\n", "unit": "day"}
    sections = {"parameters": {"rain": table}, "equation": {"source": "rain(t)"}, "mesh": box(1, 4)}
    result = app.simulate(case(time={"end": 184}, **sections), output="results")
    for run in (result, app.open_results("results")):
        (axes,) = run.plot("mass").axes
        ends = dates.num2date(axes.lines[0].get_xdata()[[0, -1]])
        assert [f"{end:%F}" for end in ends] == ["2024-03-01", "2024-09-01"]
        assert run.plot_field(60).axes[0].get_title() == "2024-04-30"


def test_a_well_has_a_logarithmic_radius_and_pictures_come_as_pdf():
    well = box(1, 8, symmetry="cylindrical", inner_radius=0.1, size=100)
    result = app.simulate(
        case(mesh=well, equation={"source": 1}, output={"frames": 2}), output="results"
    )
    assert result.plot_field().axes[0].get_xscale() == "log"
    assert result.plot_field(x_axis="linear").axes[0].get_xscale() == "linear"
    command("plot", "--format", "pdf", "--line", 1, 20, "--columns", "mass")
    assert all(Path(f"results/{n}.pdf").read_bytes()[:4] == b"%PDF" for n in ("series", "profile"))


def test_default_frames_are_round_in_the_unit_that_is_shown():
    year = 365.25 * 86400
    app.simulate(
        case(mesh=box(1, 2), time={"end": 30.5 * year}, output={"units": {"t": "s"}}),
        output="results",
    )
    assert np.array(read_frames(Path("results")).times) / year == pytest.approx([*range(31), 30.5])


def test_labels_and_units_come_from_the_case_and_flags_lie_over_them():
    Path("case.toml").write_text(
        '[output.labels]\nu = "c"\nprobe_a = "well"\n[output.units]\nt = "s"\nu = "g"'
    )
    columns = dict.fromkeys(["probe_a", "probe_b=c", "released"], TIME)
    flags = ["probe_b=c=$spring", "released=share"], ["u=mg/l", "released=%"]
    found = panels(columns, 3600 * TIME, labels=given.read_labels(Path(), {}, columns, *flags))
    assert legend(found["c at the probes (mg/l)"]) == ["well", r"\$spring"]
    assert found["share (%)"].get_xlabel() == "t (days)"
    assert found["share (%)"].lines[0].get_xdata()[-1] == pytest.approx(100 / 24)


def test_a_quantity_that_is_named_like_a_bath_does_not_take_the_unit_of_u():
    Path("case.toml").write_text('[output]\nquantities.bath_share = "1"\nunits.u = "g"')
    labels = given.read_labels(Path(), {}, ["bath_share", "bath_rim"])
    assert [labels.axis("bath_share"), labels.axis("bath_rim")] == ["bath_share", "bath_rim (g)"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {"labels": ["mas=kg"]}, 'Did you mean "mass"'),
        ("", {"units": ["kg"]}, "write NAME=TEXT"),
        ("", {"time_in": "days"}, "needs the case's own unit"),
        ("", {"time_in": "weeks"}, "choose one of"),
        ("output.units.t = 1", {}, "output.units.t cannot be 1"),
        ("output = 1", {}, "output must be a table"),
        ("[output", {}, "damaged"),
    ],
)
def test_bad_labels_are_refused_by_name(text, options, message):
    Path("case.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        given.read_labels(Path(), {}, ["mass"], **options)


def test_events_are_marked_and_estimates_are_bars_around_the_samples():
    summary = {"events": {"half": 50.0, "never": None}}
    Path("samples.csv").write_text("step,time,mass\n3,20.0,21.0\n")
    Path("estimates.csv").write_text("time,mass,u\n20.0,2.0,\n100.0,5.0,1\n")
    axes = panels({"mass": TIME}, marks=given.read_marks(Path(), summary))["mass"]
    assert [(text.get_text(), text.xy[0]) for text in axes.texts] == [("half = 50", 50)]
    bars = [[[20, 19], [20, 23]], [[100, 95], [100, 105]]]
    np.testing.assert_allclose(axes.collections[0].get_segments(), bars)


def test_a_run_that_failed_in_its_first_step_is_drawn_and_says_so():
    series = dict.fromkeys(["step", "time", "l2_error"], np.zeros(1)) | {"inflow_a": [np.nan]}
    figure = Chart(
        {k: np.array(v) for k, v in series.items()}, marks=Marks(status="failed")
    ).figure()
    assert "has not finished" in figure.get_suptitle()


def two_halves(dimension):
    """A unit box in which each cell has points of its own. u is 0 for x < 1/2, and 1 beyond."""
    problem = case(mesh=box(dimension, 2), time={"steps": 1}, output={"frames": 1})
    app.simulate(problem, output="results")
    frames = read_frames(Path("results"))
    corners = frames.points[frames.cells[::-1]]
    right = corners[..., 0].mean(axis=1) > 0.5
    unique = np.column_stack([corners.reshape(-1, 3), np.repeat(right, dimension + 1)])
    points, cells = np.unique(unique, axis=0, return_inverse=True)
    with h5py.File("results/solution.h5", "w") as file:
        file["mesh/points"], file["u/0"] = points[:, :3], points[:, 3]
        file["mesh/cells"] = cells.reshape(-1, dimension + 1)
    frames = read_frames(Path("results"))
    frames.regions, frames.region_names = 1 + right, {1: "left", 2: "right"}
    return frames


def test_a_jump_in_1d_is_upright():
    profile = Profile(two_halves(1), (0, 1), PLAIN, 50)
    profile.show(0)
    assert profile.line.get_xydata().tolist() == [[0, 0], [0.5, 0], [0.5, 1], [1, 1]]
    assert [text.get_text() for text in profile.axes.texts] == ["left", "right"]


def test_a_jump_in_2d_is_sharp_and_lies_where_the_axes_say():
    frames = two_halves(2)
    scene = FlatMap(Rendering(frames, 0, (0, 1), 1), PLAIN, 60)
    picture = as_image(scene.show(0))
    for x, u in ((0.03, 0.0), (0.47, 0.0), (0.53, 1.0), (0.97, 1.0)):
        across, up = scene.axes.transData.transform((x, 0.1))
        colour = picture.getpixel((round(across), picture.height - round(up)))
        np.testing.assert_allclose(colour, colormaps["viridis"](u, bytes=True)[:3], atol=4)
    assert {text.get_text(): text.get_position()[0] > 0.5 for text in scene.axes.texts} == {
        "left": False,
        "right": True,
    }


def test_a_jump_in_3d_is_not_smeared_by_the_cut():
    planes = Rendering(two_halves(3), 0, (0, 1), 1).surface
    shares = planes["share"][planes.regular_faces]
    assert (shares == (planes.cell_data["region"] - 1)[:, None]).all()


def test_outlines_are_the_rim_and_the_interfaces():
    triangles = np.array([[0, 1, 2], [1, 3, 2]])
    rim = [[0, 1], [0, 2], [1, 3], [2, 3]]
    assert outline(triangles, np.array([1, 1])).tolist() == rim
    assert outline(triangles, np.array([1, 2])).tolist() == sorted([*rim, [1, 2]])


def test_a_constant_field_is_drawn():
    app.simulate(case(time={"steps": 1}, output={"frames": 1}), output="results")
    assert as_image(scenes.still(read_frames(Path("results")), 0, PLAIN)).width > 1000


def test_results_of_release_1_are_drawn():
    shutil.copytree(ROOT / "tests/data/format-1/full", "results")
    assert command("plot", "--unit", "t=s", "--time-axis", "log").stderr == ""
    assert Image.open("results/animation.gif").n_frames == len(read_frames(Path("results")).times)
