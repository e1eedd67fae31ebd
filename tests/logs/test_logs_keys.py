"""The keys that say how to read a log: columns by number, its clock, and what to leave out."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import kpi
from kpi.logs.reading import read_logs
from kpi.problem.problem import model_of

K = np.arange(40)
FRAME = pd.DataFrame(
    {"time": K * 0.25, "x": np.sin(K / 9).round(4), "v": np.cos(K / 7).round(4), "u": K % 7 - 2.5}
)
NUMBERS = {"time": 1, "columns": {"x": 2, "v": 3, "u": 4}}
BODY = FRAME.to_csv(index=False, header=False)


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", keys=None, **data):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
        else:
            content(tmp_path / name)
        problem = kpi.Problem(
            states=["x", "v"],
            controls=["u"],
            cost={"state": 1, "control": 1},
            region=[-1, 1],
            data={"files": [tmp_path / "log.*"], **data},
            **keys or {},
        )
        return read_logs(model_of(problem))

    return read


def assert_clean(logs, copies=1):
    expected = pd.concat([FRAME] * copies)
    np.testing.assert_allclose(np.c_[logs.time, logs.states, logs.inputs], expected, atol=1e-9)
    assert logs.bounds.tolist() == [*range(0, 40 * copies + 1, 40)]


NUMBERED = {
    "no header": BODY,
    "a header": FRAME.to_csv(index=False),
    "a header and units": f"t,a,b,c\ns,m,m/s,V\n{BODY}",
    "a title and a header": f"Rig 4,,,\nt,a,b,c\n{BODY}",
    "a title": f"Rig 4, 2024\n\n# armed\n{BODY}",
    "the headers of an array": pd.DataFrame(FRAME.to_numpy()).to_csv(index=False),
    "blanks": FRAME.to_string(index=False, header=False),
    "decimal commas": FRAME.to_csv(index=False, header=False, sep=";", decimal=","),
    "decimal commas and blanks": FRAME.to_csv(index=False, header=False, sep=" ", decimal=","),
    "more columns": FRAME.assign(note="a b").to_csv(index=False, header=False),
}


@pytest.mark.parametrize("form", NUMBERED)
def test_columns_by_number(read, form):
    logs = read(NUMBERED[form], **NUMBERS)
    assert_clean(logs)
    assert logs.notes == []


def test_numbers_beside_headers_and_in_a_matrix(read, tmp_path):
    assert_clean(read(f"time,x,v,v\n{BODY}", columns={"v": 3, "u": 4}))
    (tmp_path / "log.csv").unlink()
    assert_clean(read(lambda path: np.savez(path, log=FRAME.to_numpy()), "log.npz", **NUMBERS))


@pytest.mark.parametrize(("step", "unit"), [(0.25, None), ("1/4", "s"), (250, "ms")])
def test_a_log_with_no_time(read, step, unit):
    frame = pd.concat([FRAME.assign(run=run) for run in "ab"]).drop(columns="time")
    assert_clean(read(frame, time_step=step, time_unit=unit, episode="run"), copies=2)


@pytest.mark.parametrize("separator", ",\t")
def test_with_no_time_an_empty_row_is_a_lost_sample(read, separator):
    log = FRAME[["x", "v", "u"]].reindex([-1, *range(20), -1, *range(21, 40), -1])
    logs = read(log.to_csv(index=False, sep=separator), time_step=0.25)
    assert logs.bounds.tolist() == [0, 20, 39]
    assert logs.time.tolist() == FRAME.time.drop(20).tolist()
    assert "3 missing value(s)" in logs.notes[0]


def test_a_spreadsheets_missing_value_starts_no_comment(read):
    logs = read("x;v;u\n1;2;1\n2;2;0\n#NV;1;1\n3;3;1\n4;2;1\n", time_step=1)
    assert logs.time.tolist() == [0, 1, 3, 4]


def test_a_first_row_of_ones_is_no_row_of_units(read):
    assert len(read("x,v,u\n1,1,1\n2,2,0\n3,3,1\n", time_step=1).time) == 3


def test_a_log_with_only_the_input_is_refused(read):
    lags = {"dynamics": {"x": "u - x", "v": "u - v"}}
    with pytest.raises(kpi.InputError, match="no column for any state"):
        read('a,u\n"1",0.25\n"2",0.5\n', keys=lags, time_step=1)


def test_a_column_of_python_objects_is_named(read):
    with pytest.raises(kpi.InputError, match="column 'u' holds Python objects"):
        read(lambda path: np.savez(path, **FRAME.astype({"u": object})), "log.npz")


def test_logs_stay_beside_their_problem_when_the_working_folder_changes(tmp_path, monkeypatch):
    FRAME.to_csv(tmp_path / "log.csv", index=False)
    monkeypatch.chdir(tmp_path)
    keys = {"cost": {"state": 1, "control": 1}, "region": [-1, 1], "data": {"files": "log.csv"}}
    problem = kpi.Problem(states=["x", "v"], controls="u", **keys)
    monkeypatch.chdir(tmp_path.parent)
    assert_clean(read_logs(model_of(problem.replace(limits=[-5, 5]))))


def test_scales_turn_counts_into_units(read):
    assert_clean(read(FRAME.assign(x=FRAME["x"] * -1e4), scale={"x": "-1/10000"}))


def workbook(**sheets):
    def write(path):
        with pd.ExcelWriter(path) as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)

    return write


def test_each_sheet_with_the_columns_is_a_log(read):
    book = workbook(about=pd.DataFrame({"rig": [4]}), one=FRAME, two=FRAME)
    logs = read(book, "log.xlsx")
    assert_clean(logs, copies=2)
    assert logs.notes == ["log.xlsx: sheet 'about' lacks the columns and was left out."]
    assert_clean(read(book, "log.xlsx", leave_out=[{"episode": "one"}]))
    stamps = pd.Timestamp("2024-03-24 23:59:57") + pd.to_timedelta(FRAME["time"], "s")
    assert_clean(read(workbook(one=FRAME.assign(time=stamps)), "log.xlsx"))
    assert_clean(read(workbook(one=FRAME), "log.xlsx", time=2, columns={"x": 3, "v": 4, "u": 5}))


def test_faults_in_a_workbook(read):
    spoiled = FRAME.assign(v=FRAME["v"].astype(object).mask(K == 5, "oops"))
    with pytest.raises(kpi.InputError, match="row 9, column 'v': 'oops' is not a number"):
        read(workbook(one=spoiled), "log.xlsx")
    with pytest.raises(kpi.InputError, match=r"is not a readable \.xlsx file"):
        read(BODY, "log.xlsx")


def test_matlab_7_3(read):
    def write(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            struct = file.create_group("log")
            struct["time"], struct["u"] = FRAME[["time"]].T, FRAME[["u"]]
            struct["y"] = FRAME[["x", "v"]].T
            struct["title"] = np.array([[114], [105], [103]], dtype="u2")
            struct["title"].attrs["MATLAB_class"] = np.bytes_("char")
            file.create_group("#refs#")["a"] = np.zeros(2)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        assert scipy.io.matlab.matfile_version(path) == (2, 0)

    assert_clean(read(write, "log.mat", columns={"x": "y.1", "v": "y.2"}))


def test_channels_that_each_write_their_own_rows(read):
    rows = pd.concat([FRAME[["time", name]] for name in "xvu"]).sort_values("time", kind="stable")
    logs = read(rows)
    assert_clean(logs)
    assert logs.notes == []


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_an_input_that_is_logged_now_and_then(read, hold):
    sparse = FRAME["u"].where(K % 3 == 0)
    logs = read(FRAME.assign(u=sparse), hold=hold)
    expected = sparse.ffill() if hold == "zero" else sparse.interpolate()
    np.testing.assert_allclose(logs.inputs[:, 0], expected)


def test_a_slow_state_is_not_interpolated_over_a_dropout(read):
    k = np.arange(300)
    x = pd.Series(np.sin(k / 30)).where((k % 3 == 0) & ((k < 100) | (k > 140)))
    logs = read(pd.DataFrame({"time": k, "x": x, "v": np.cos(k / 30), "u": k % 2}))
    assert logs.time[logs.bounds[1:] - 1].tolist() == [99, 297]
    np.testing.assert_allclose(logs.states[:, 0], np.sin(logs.time / 30), atol=1e-5)


def test_a_row_with_a_stray_label_is_noted(read):
    (note,) = read(FRAME.assign(run=["Run0"] + ["run0"] * 39), episode="run").notes
    assert "1 row(s) stand alone" in note and "row 2, whose episode is 'Run0'" in note


@pytest.mark.parametrize(
    ("stretch", "bounds"),
    [
        ([2, 4], [0, 8, 31, 39, 62]),
        ([9, None], [0, 36, 72]),
        ({"episode": 2}, [0, 40]),
        ({"file": "log.csv", "episode": "1", "time": [None, 0.5]}, [0, 37, 77]),
    ],
)
def test_stretches_are_left_out(read, stretch, bounds):
    frame = pd.concat([FRAME.assign(run=run) for run in (1, 2)])
    logs = read(frame, episode="run", leave_out=[stretch])
    assert logs.bounds.tolist() == bounds and logs.notes == []


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"columns": {"u": 7}}, "has 4 column.*data.columns.u asks for number 7"),
        ({"columns": {"u": 0}}, "a column's number must be a whole number of at least 1"),
        ({"columns": {"u": 2}}, "matches both x and u"),
        ({"time_step": 0}, "data.time_step: must be positive"),
        ({"time_step": 1, "time": "t"}, "is for a log with no time column"),
        ({"time": "t"}, "or data.time_step if there is none"),
        ({"time_unit": "mni"}, "Did you mean 'min'"),
        ({"time_unit": "min"}, "in 'ms' here, and data.time_unit says 'min'"),
        ({"scale": {"x": 0}}, "would erase its column"),
        ({"leave_out": [[20, 30]]}, "leave_out.0: matches no row"),
        ({"leave_out": [{"file": "other.csv"}]}, "leave_out.0: matches no row"),
        ({"leave_out": [[3, 2]]}, "Put the earlier time first"),
        ({"leave_out": [2, 3]}, "expected a pair"),
        ({"leave_out": [[0, 100]]}, "leaves nothing"),
    ],
)
def test_wrong_keys_are_refused(read, data, message):
    with pytest.raises(kpi.InputError, match=message):
        read(FRAME.rename(columns={"time": "time [ms]"}), **data)
