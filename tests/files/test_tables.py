import numpy as np

from app.files.tables import append_rows, write_table


def test_numbers_are_written_as_python_spells_them(tmp_path):
    tens = np.array([float(f"1e{power}") for power in range(-323, 309)])
    random = np.random.default_rng(0).standard_normal((40, 100)) * np.logspace(-20, 19, 40)[:, None]
    special = [0, np.nan, np.inf, 123456789012345.0]
    values = np.hstack([tens, np.nextafter(tens, 0), np.nextafter(tens, np.inf), *random, special])
    rows, path = np.column_stack([np.arange(len(values)), values, -values]), tmp_path / "table.csv"
    write_table(path, ["step", "a", "b"], rows[:5])
    for more in (rows[:0], rows[5:]):
        append_rows(path, more)
    lines = [f"{step:.0f},{a!r},{b!r}\n" for step, a, b in rows.tolist()]
    assert path.read_text().splitlines(keepends=True) == ["step,a,b\n", *lines]
