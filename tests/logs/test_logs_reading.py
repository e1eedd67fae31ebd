"""A log as people save it reads as the clean one does, or is refused with its place."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io

import kpi
from kpi.logs.files import log_files
from kpi.logs.reading import read_logs

K = np.arange(30)
FRAME = pd.DataFrame(
    {
        "time": K * 0.25,
        "x": (1500 * np.sin(K / 9)).round(2),
        "v": np.cos(K / 7).round(4),
        "u": 0.5 - K * 0.125,
    }
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
STAMPS = pd.Timestamp("2024-03-24 23:59:57") + pd.to_timedelta(FRAME["time"], "s")


def problem(files, states=("x", "v"), disturbances=(), **data):
    return kpi.Problem(
        states=states,
        controls=["u"],
        disturbances=disturbances,
        gamma=5 if disturbances else None,
        cost={"state": 1, "control": 1},
        region=[-1, 1],
        data={"files": files, **data},
    )


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", **keys):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_logs(problem([tmp_path / name], **keys)._model)

    return read


def assert_clean(logs):
    np.testing.assert_allclose(logs.time - logs.time[0], FRAME["time"], atol=1e-9)
    np.testing.assert_array_equal(logs.states, FRAME[["x", "v"]])
    np.testing.assert_array_equal(logs.inputs, FRAME[["u"]])
    assert logs.bounds.tolist() == [0, 30]


def with_cell(row, column, text):
    """``row`` counts as an editor does, from the header."""
    cells = [line.split(",") for line in CLEAN.splitlines()]
    cells[row - 1][column] = text
    return "\n".join(map(",".join, cells))


def stamped(form):
    return FRAME.assign(time=STAMPS.dt.strftime(form))


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": FRAME.to_string(index=False),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "decimal commas and spaces": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.assign(x=FRAME["x"].map("{:,.2f}".format)),
    "unicode minus": CLEAN.replace("-", "−"),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "code page": f"Prüfstand, 20 °C\n{CLEAN}".encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": f"Rig 4: time x v u\nrate;100\n\n{CLEAN}",
    "comments": f"# u, v, x, time\n{HEADER}\n# armed\n{BODY}# done\n",
    "header behind #": f"# a title\n# time x v u\n{BODY}",
    "index named #": f"#{FRAME.to_csv()}",
    "case and spaces": f" Time , X,V , U\n{BODY}",
    "units in the header": f"time [s],x (mm),v [m/s],u [V]\n{BODY}",
    "units and blanks": f"time [s] x [mm] v [m/s] u [V]\n{BODY.replace(',', ' ')}",
    "row of units": f"{HEADER}\ns,mm,1/s,-\n{BODY}",
    "index": FRAME.to_csv(),
    "row names of R": f"{HEADER}\n" + FRAME.set_index(K + 1).to_csv(header=False),
    "other columns": FRAME.assign(note='a, "b"\nc')[["u", "note", "v", "time", "x"]],
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "epoch": FRAME.assign(time=FRAME["time"] + 1.7e9),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%f+02:00"),
    "day first": stamped("%d.%m.%Y %H:%M:%S,%f"),
    "month first": stamped("%m/%d/%Y %I:%M:%S.%f %p"),
    "month names": stamped("%d-%b-%Y %H:%M:%S.%f"),
    "durations": FRAME.assign(time=pd.to_timedelta(FRAME["time"], "s")),
    "minutes": FRAME.assign(time=[f"{int(t // 60)}:{t % 60:05.2f}" for t in FRAME["time"] + 57]),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_as_the_clean_log(read, form):
    logs = read(FORMS[form])
    assert_clean(logs)
    assert logs.notes == []


def test_random_mixtures_of_forms_keep_every_digit(read):
    rng = np.random.default_rng(0)
    for _ in range(15):
        frame = FRAME * [1, *np.exp(rng.uniform(-30, 30, 3))]
        text = frame[rng.permutation(frame.columns)].to_csv(
            sep=str(rng.choice([*",;\t"])),
            decimal=str(rng.choice([*".,"])),
            index=bool(rng.integers(2)),
            lineterminator=str(rng.choice(["\n", "\r\n", "\r"])),
        )
        logs = read(f"Essai n°3\n{text}".encode(rng.choice(["utf-8", "utf-16", "cp1252"])))
        np.testing.assert_array_equal(np.c_[logs.states, logs.inputs], frame[["x", "v", "u"]])


@pytest.mark.parametrize(("header", "page"), [("угол [°]", "cp1251"), ("角度", "cp932")])
def test_the_code_page_is_the_one_that_spells_the_header(read, header, page):
    assert_clean(read(f"time,{header},v,u\n{BODY}".encode(page), columns={"x": header}))


def test_a_stray_byte_leaves_utf8_readable(read):
    content = f"time,θ [°],v,u\n{BODY}".encode() + b"# \xff\n"
    assert_clean(read(content, columns={"x": "θ [°]"}))


def test_states_that_differ_only_in_case(read):
    assert_clean(read(f"time,x,X,u\n{BODY}", states=["x", "X"]))
    with pytest.raises(kpi.InputError, match="no column 'x'"):
        read(f"time,y,X,u\n{BODY}", states=["x", "X"])


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


ARRAYS = {name: FRAME[name].to_numpy() for name in FRAME}
BINARY = {
    "plain.parquet": FRAME.to_parquet,
    "indexed.parquet": FRAME.assign(time=STAMPS).set_index("time").to_parquet,
    "plain.npz": lambda file: np.savez(file, **ARRAYS, other=np.array([{}], dtype=object)),
    "records.npz": lambda file: np.savez(file, log=FRAME.to_records()),
    "plain.mat": lambda file: scipy.io.savemat(file, ARRAYS | {"title": "rig", "gain": 2}),
    "struct.MAT": lambda file: scipy.io.savemat(file, {"log": ARRAYS}, oned_as="column"),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(read, name):
    content = saved(BINARY[name])
    assert_clean(read(content, name))
    with pytest.raises(kpi.InputError, match=f"{name}: is not a readable"):
        read(content[: len(content) // 2 + 20], name)


def test_columns_of_a_matrix(read):
    arrays = {"time": ARRAYS["time"], "u": ARRAYS["u"], "y": FRAME[["x", "v"]].to_numpy()}
    content = saved(lambda file: scipy.io.savemat(file, arrays))
    assert_clean(read(content, "log.mat", columns={"x": "y.1", "v": "y.2"}))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"u": ARRAYS["u"][:-1]}, "'u' has 29 rows"), ({"x": ARRAYS["x"] * 1j}, "'x' holds complex")],
)
def test_wrong_arrays(read, change, message):
    with pytest.raises(kpi.InputError, match=message):
        read(saved(lambda file: np.savez(file, **ARRAYS | change)), "log.npz")


WRONG = {
    "row 7, column 'time': time runs backwards": with_cell(7, 0, "0.1"),
    "row 7, column 'time': time stands still": with_cell(7, 0, "1.0"),
    "row 9, column 'v': 'oops' is not a number": with_cell(9, 2, "oops"),
    "row 11, column 'v': '1_0' is not": "title\n\n" + with_cell(9, 2, "1_0"),
    "row 2, column 'time': 'start' is not": with_cell(2, 0, "start"),
    "row 5, column 'time': '#DIV/0!' is not": with_cell(5, 0, "#DIV/0!"),
    "row 9, column 'v': '0,5' has another decimal mark": with_cell(9, 2, '"0,5"'),
    "row 2, column 'x': '1,000' is ambiguous": FRAME.assign(x=[f"1,{k:03}" for k in K]),
    "row 9: has 5 cell": with_cell(9, 2, "0,5"),
    "row 9: has 3 cell": with_cell(9, 1, "").replace(",", " "),
    "row 9: cannot be read": with_cell(9, 1, '"1'),
    "row 2: .* does not have one cell for each": f"{HEADER}\n{BODY.replace('.', ',')}",
    "row 1: there is no column 'v'.*data.columns.v": f"time,x,speed,u\n{BODY}",
    "row 1: columns 2 and 5 both match 'x'": FRAME[["time", "x", "v", "u", "x"]],
    "row 14, column 'time'.* the day or the month": FRAME.assign(
        time=(STAMPS - pd.Timedelta(days=20)).dt.strftime("%d/%m/%Y %H:%M:%S.%f")
    ),
    "row 2, column 'time': cannot tell": FRAME.assign(time=[f"12:{k:02}" for k in K]),
    "column 'u' has no values": FRAME.assign(u=""),
    "has no header": BODY,
    "has no data": HEADER,
    "is empty": "",
    "is not text": saved(BINARY["plain.npz"]),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_logs_are_refused_with_their_place(read, message):
    with pytest.raises(kpi.InputError, match=f"log.csv: {message}"):
        read(WRONG[message])


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("cell", ["", "NaN", "#N/A"])
def test_a_missing_value_splits_the_trajectory(read, column, cell):
    logs = read(with_cell(12, column, cell))
    assert logs.bounds.tolist() == [0, 10, 29]
    (note,) = logs.notes
    assert "1 missing value" in note and f"row 12, column '{FRAME.columns[column]}'" in note


ODD = {
    "1 gap": (FRAME.drop(range(10, 15)), [0, 10, 25]),
    "1 repeated row": (FRAME.iloc[np.sort([*K, 4])], [0, 30]),
    "2 jump": (with_cell(12, 1, "9e9"), [0, 10, 29]),
    "2 jump.* row 12": (FRAME.assign(x=FRAME["x"].mask((K >= 10) & (K < 14), -9999)), [0, 10, 26]),
    "1 jump": (FRAME.assign(v=(K * 200 + 1000) % 4096), [0, 16, 30]),
    "'v' wraps by 2.pi": (FRAME.assign(v=(K * 0.2 + np.pi) % (2 * np.pi) - np.pi), [0, 30]),
    "'v' wraps by 360": (FRAME.assign(v=K * 17 % 360), [0, 30]),
    "from row 32, is not a whole row": (CLEAN + "7.5,3", [0, 30]),
    "spreadsheet's count of days": (FRAME.assign(time=45000 + K / 86400), [0, 30]),
    "ticks since 1970": (FRAME.assign(time=1_700_000_000_000 + K), [0, 30]),
}


@pytest.mark.parametrize("note", ODD)
def test_oddities_are_handled_and_noted(read, note):
    content, bounds = ODD[note]
    logs = read(content)
    assert logs.bounds.tolist() == bounds
    assert pd.Series(logs.notes).str.contains(note).tolist() == [True]


def test_a_slow_sensor_and_a_wild_input_are_noted(read):
    k = np.arange(200)
    log = pd.DataFrame({"time": k, "x": np.sin(k // 4 / 5), "v": np.sin(k / 9), "u": np.cos(k)})
    log.loc[50, "u"] = 500
    slow, wild = read(log).notes
    assert "'x' has a new value in only 25% of the rows" in slow and "row 52, column 'u'" in wild


def test_milliseconds_become_seconds(read):
    logs = read(FRAME.assign(time=FRAME["time"] * 1000).rename(columns={"time": "Time (ms)"}))
    assert_clean(logs)
    assert "converted to seconds" in logs.notes[0]


@pytest.mark.parametrize(
    ("header", "ticks"),
    [("time_ms", 1e3), ("Time ms", 1e3), ("t/us", 1e6), ("timeMs", 1e3), ("time_status", 1)],
)
def test_the_last_word_of_the_header_may_be_the_unit(read, header, ticks):
    frame = FRAME.assign(time=FRAME["time"] * ticks).rename(columns={"time": header})
    assert_clean(read(frame, time=header))


def test_episodes_may_be_interleaved_and_logs_joined(read):
    both = pd.concat([FRAME.assign(run="b"), FRAME.assign(run="a", u=7.0)])
    logs = read(both.sort_values("time", kind="stable"), episode="run")
    assert logs.bounds.tolist() == read(CLEAN + CLEAN).bounds.tolist() == [0, 30, 60]
    np.testing.assert_array_equal(logs.inputs[:, 0], both["u"])
    with pytest.raises(kpi.InputError, match=r"row 32.*backwards.*data\.episode"):
        read(both)


def test_many_files_beside_the_problem(tmp_path):
    folder = tmp_path / "rig [2] é"
    folder.mkdir()
    for name in "ba":
        (folder / f"{name}.csv").write_text(with_cell(12, 1, ""))
    (folder / "rig.yaml").write_text(
        "{states: [x, v], controls: [u], region: [-1, 1], cost: {state: 1, control: 1},"
        " data: {files: ['*.csv', a.csv]}}"
    )
    rig = kpi.Problem.from_file(folder / "rig.yaml")
    assert [path.name for path in log_files(rig._model)] == ["a.csv", "b.csv"]
    logs = pickle.loads(pickle.dumps(read_logs(rig._model)))
    assert logs.bounds.tolist() == [0, 10, 29, 39, 58]
    assert logs.notes[0].startswith("a.csv and 1 more file(s): 2 missing value(s)")
    with pytest.raises(kpi.InputError, match=r"no file matches 'c\*'"):
        log_files(rig.replace(data={"files": ["a.csv", "c*"]})._model)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (FRAME.assign(w=1).rename(columns={"x": "x [rad]"}), "has a column 'w'"),
        (FRAME.rename(columns={"x": "x [deg]"}), "in 'deg' here and in 'rad' in a.csv"),
    ],
)
def test_files_must_agree(tmp_path, second, message):
    FRAME.rename(columns={"x": "x [rad]"}).to_csv(tmp_path / "a.csv")
    second.to_csv(tmp_path / "b.csv")
    with pytest.raises(kpi.InputError, match=rf"b\.csv: .*{message}"):
        read_logs(problem([tmp_path / "*.csv"], disturbances=["w"])._model)


def test_a_disturbance_with_a_header_must_be_there(read):
    assert read(CLEAN, disturbances=["w"]).logged == ("u",)
    with pytest.raises(kpi.InputError, match="no column 'wind'"):
        read(CLEAN, disturbances=["w"], columns={"w": "wind"})
