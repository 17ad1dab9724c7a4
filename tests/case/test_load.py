from pathlib import Path

import pytest

from app import InputError, load_case, make_case
from app.case.dump import as_toml, identity
from app.case.keys import parse_setting

CLEAN = """[equation]
alpha = 0.4
source = "sin(pi*x)"
[mesh]
shape = "l-shape"
[time]
steps = 1000
"""


def loaded(content, name="case.toml", **overrides):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_case(name, overrides)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(" = ", "\xa0=\xa0"),
        ("# café\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("[time]", "[Time]").replace("steps", "STEPS").replace("l-shape", "L_Shape"),
        CLEAN.replace("1000", "1e3").replace("0.4", '"2/5"').replace("alpha", '"α"'),
    ],
)
def test_a_case_saved_any_ordinary_way_is_the_same(content):
    assert identity(loaded(content)) == identity(loaded(CLEAN))


def test_all_faults_are_reported_together_with_their_keys():
    text = """
        [parameters]
        a = "b"
        b = "a"
        [equation]
        alfa = 1
        source = "2x"
        diffusivity = -1
        memory = "x"
        velocity = [1, 2, 3, 4]
        [mesh]
        divisions = 2.5
        file = "absent.msh"
        [boundary.xmin]
        value = 1
        inflow = 1
        [time]
        steps = 1e9
        tolerance = 1e-3
        scheme = "implict"
        [output]
        times = [2]
    """
    with pytest.raises(InputError) as caught:
        loaded(text)
    for expected in (
        "defined by itself",
        'equation.alfa: unknown key. Did you mean "alpha"?',
        'equation.source: a sign is missing after "2". Did you mean "2*x"?',
        "equation.diffusivity: -1 is negative",
        "equation.memory: this formula may depend on t, but not on x",
        "equation.velocity: expected 1 to 3 values",
        "mesh.divisions: expected a whole number",
        "mesh.file: there is no file",
        "boundary.xmin: give one of",
        "time.steps: it must be at most 10,000,000",
        "time.steps and time.tolerance are both given",
        'Did you mean "implicit"?',
        "output.times: 2 is later than time.end",
    ):
        assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("[equation]\nalpha = 0,5", "alpha = 0,5  Write decimals with a point: 0.5"),
        ("[equation]\ncapacity = { foam = 0,03 }", "with a point: 0.03"),
        ("[output]\ntimes = [0.25, .5]", "digit on each side: 0.5"),
        ("[equation]\ncapacity = {\n a = 1 }", "on one line"),
        ('[equation]\nsource = "Heaviside(t - 1)"', 'Did you mean "step"'),
        ("[boundary.xmin]\nflux = 1", 'Did you mean "inflow"'),
        ("[equation]\nsource = sin(x)", "go in quotes"),
        ("alpha = 0.5", r"belongs under \[equation\]"),
        ("[equation]\nalpha = true", "expected a number"),
        ("[equation]\nalpha = nan", "finite"),
        ("a = " + "[" * 5000, "nested"),
        ("a." * 100_000 + "b = 1", "nested"),
        ("#" * 2**21, "limit of 1 MB"),
        (
            '[parameters]\np0 = "x"\n'
            + "".join(f'p{i + 1} = "sin(p{i})+cos(p{i})"\n' for i in range(40)),
            "too large",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_faulty_files_get_advice(text, advice):
    with pytest.raises(InputError, match=advice):
        loaded(text)


def test_overrides_are_toml_or_text_and_displace_their_rivals():
    settings = dict(
        map(parse_setting, ["time.tolerance=1e-6", "equation.source=x*y", "mesh.shape="])
    )
    case = loaded(CLEAN, **settings)
    assert (case.time.steps, case.time.tolerance) == (None, 1e-6)
    assert (case.equation.source.given, case.mesh.shape) == ("x*y", "square")
    assert make_case({"output": {"probes": {"a": 0.5}}}, {"output.probes": {}}).output.probes == {}


def test_the_default_is_a_tolerance_unless_a_grid_is_named():
    assert make_case({}).time.tolerance == 1e-4
    assert make_case({"time": {"grid": "uniform"}}).time.steps == 200


@pytest.mark.parametrize("start", [0, 0.0, "0", "0.0", "1 - 1"])
def test_a_listed_grid_may_start_with_any_spelling_of_zero(start):
    assert make_case({"time": {"grid": [start, 0.5, 1]}}).time.steps == 2


def test_paths_are_relative_to_the_file_and_may_hold_anything(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("données brutes").mkdir()
    Path("données brutes/a b.csv").write_text("0,1\n1,3\n")
    text = (
        '[parameters]\nf = {file = "a b.csv"}\n[time]\nend = "f(0.5)"\n[output]\ndirectory = "~/o"'
    )
    case = loaded(text, "données brutes/case.toml")
    assert (case.time.end, case.output.directory) == (2, tmp_path / "o")


def test_the_written_case_runs_as_it_stands_and_keeps_what_is_derived():
    case = load_case(None, {"output.probes": {'a "b"': [0.5, 0.5]}, "mesh.divisions": [3, 4]})
    again = loaded(as_toml(case))
    assert identity(again) == identity(case)
    assert again.equation.source is None
