import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import macv_sm as macv
from macv_sm._storage.container import FORMAT_VERSION, READABLE_VERSIONS
from macv_sm.exceptions import StorageError
from tests.examples import NAMES, every_kind, example, rows_for
from tests.helpers import close, panel
from tests.storage.cases import FILES, has_revised_errors


@pytest.fixture
def path(tmp_path):
    return tmp_path / "average.macv"


def assert_alike(copy, original, rows):
    assert str(copy.summary()) == str(original.summary())
    for name in ("candidates", "cv_predictions", "candidate_params"):
        pd.testing.assert_frame_equal(getattr(copy, name), getattr(original, name))
    pd.testing.assert_series_equal(copy.predict(rows), original.predict(rows))
    assert repr(copy.diagnostics) == repr(original.diagnostics)


@every_kind
def test_saved_and_pickled_averages_are_whole(name, path):
    original = example(name)
    original.save(path)
    label = original.weights.idxmax()
    for copy in (macv.load(path), pickle.loads(pickle.dumps(original))):
        assert_alike(copy, original, rows_for(name))
        close(copy.candidate(label).params, original.candidate(label).params)
        close(copy.bootstrap(2).params, original.bootstrap(2).params)
        copy.save(path)
        assert_alike(macv.load(path), original, rows_for(name))


def test_a_new_process_restores_predictions_and_summaries(tmp_path):
    for name in NAMES:
        example(name).save(tmp_path / f"{name}.macv")
    (tmp_path / "rows.pickle").write_bytes(pickle.dumps({name: rows_for(name) for name in NAMES}))
    code = (
        "import json, pickle, macv_sm as macv; rows = pickle.load(open('rows.pickle', 'rb'));"
        "found = {name: macv.load(name + '.macv') for name in rows};"
        "print(json.dumps({k: [str(own.summary()), own.predict(rows[k]).tolist()] for k, own in found.items()}))"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(macv.__file__).parent.parent)}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, (summary, predictions) in json.loads(done.stdout).items():
        assert summary == str(example(name).summary())
        close(predictions, example(name).fittedvalues)


@every_kind
@pytest.mark.parametrize("version", READABLE_VERSIONS)
@pytest.mark.filterwarnings("ignore:This average has the numbers")
def test_files_of_every_format_version_open(name, version):
    expected = json.loads((FILES / f"v{version}" / "expected.json").read_text())[name]
    result = macv.load(FILES / f"v{version}" / f"{name}.macv")
    close(result.predict(expected["rows"] and pd.DataFrame(**expected["rows"])), expected["predictions"])
    assert result.weights.to_dict() == expected["weights"]
    assert result.cov_type == "encompassing"
    if not has_revised_errors(result, version):
        bse = (result.get_robustcov_results("unconditional") if version == 1 else result).bse
        np.testing.assert_allclose(bse[list(expected["bse"])], list(expected["bse"].values()), rtol=0, atol=1e-6)
    close(result.criterion, expected["criterion"])
    assert f"{expected['criterion']:.4f}" in str(result.summary())


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no such folder.*absent'$"):
        example("ols").save(tmp_path / "absent" / "average.macv")


def test_labels_of_every_type_survive(path):
    data = panel().assign(x=lambda frame: frame["x"].mask(frame.index == 4), band=lambda frame: pd.cut(frame["z"], 2))
    dates = pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(data["t"] * 20, "D")
    data = data.assign(id=data["id"].map("é{}".format), flag=data["z"] > 0.5).set_axis(
        pd.MultiIndex.from_arrays([data["id"], dates])
    )
    splits = [(np.arange(60), np.arange(60, 120))]
    for times in (dates, dates.dt.tz_localize(None).dt.to_period("D"), pd.Categorical(data["t"], ordered=True)):
        original = macv.gee_average(
            "y ~ x + band + flag", data["id"].to_numpy(), data, time=pd.Series(times).array, cv=splits
        )
        original.save(path)
        assert_alike(macv.load(path), original, data)


def test_quantile_process_and_fixed_correlation(path):
    data = panel()
    process = macv.quantile_process("y ~ x + g", data, [0.25, 0.75])
    process.save(path)
    pd.testing.assert_frame_equal(macv.load(path).predict(data), process.predict(data))
    structures = [
        example("correlation").to_cov_struct(),
        sm.cov_struct.Autoregressive(grid=True),
        sm.cov_struct.Stationary(2, grid=True),
    ]
    original = macv.gee_average("y ~ x", "id", data, time="t", cov_struct=structures)
    original.save(path)
    assert_alike(macv.load(path), original, data)
    assert_alike(pickle.loads(pickle.dumps(original)), original, data)


def test_own_code_is_asked_for_and_checked(path):
    def bent(values):
        return np.tanh(values)

    def quartic(y, prediction):
        return (y - prediction) ** 4

    original = macv.ols_average("y ~ bent(x)", panel(), loss=quartic)
    original.save(path)
    with pytest.raises(StorageError, match=r"your own 'bent'.*namespace="):
        macv.load(path)
    assert_alike(macv.load(path, namespace={"bent": bent, "quartic": quartic}), original, panel())
    with pytest.raises(StorageError, match="must be the ones used in fitting"):
        macv.load(path, namespace={"bent": np.exp, "quartic": quartic})


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in members["manifest.json"]
    members["manifest.json"] = members["manifest.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "term", ["open('marker', 'w').write('')", "x.to_csv('marker')", "np.save('marker', x)", "x.__class__", "eval('1')"]
)
def test_loading_runs_only_arithmetic(term, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    macv.ols_average("y ~ x", panel()).save(path)
    rewrite(path, "y ~ x", f"y ~ x + I({term})")
    with pytest.raises(StorageError, match="trust=True"):
        macv.load(path)
    assert os.listdir() == [path.name]


def test_trust_opens_a_richer_formula(path):
    original = macv.ols_average("y ~ I(x.rank())", panel())
    original.save(path)
    assert_alike(macv.load(path, trust=True), original, None)


def test_damaged_and_newer_files(path):
    example("ols").save(path)
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :] for at in (200, len(whole) // 2)]
    for content in (b"", whole[: len(whole) // 2], pickle.dumps(1), *flipped):
        path.write_bytes(content)
        with pytest.raises(StorageError, match="damaged"):
            macv.load(path)
    path.write_bytes(whole)
    rewrite(path, f'"format_version": {FORMAT_VERSION}', '"format_version": 99')
    with pytest.raises(StorageError, match=r"format version 99.*upgrade"):
        macv.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    example("ols").save(path)
    before = path.read_bytes()

    def full_disk(*arguments, **keywords):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        example("gee").save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("term", "is_needed"),
    [("np.log(x)", False), ("C(x > 400)", False), ("I(x - x.mean())", True), ("bs(x, df=3)", True), ("x.rank()", True)],
)
def test_dropped_rows_are_kept_only_for_terms_that_learnt_from_them(term, is_needed, tmp_path):
    rng, private = np.random.default_rng(0), 1234.5678
    data = pd.DataFrame({"y": rng.normal(size=30), "x": rng.uniform(100, 900, 30)})
    data.loc[3] = np.nan, private
    result = macv.ols_average(f"y ~ {term}", data, keep=term)
    for copy_of_it in (result, pickle.loads(pickle.dumps(result))):
        copy_of_it.save(tmp_path / "a.macv")
        with zipfile.ZipFile(tmp_path / "a.macv") as archive:
            contents = b"".join(map(archive.read, archive.namelist()))
        for held in (contents, pickle.dumps(copy_of_it)):
            assert (np.float64(private).tobytes() in held) == is_needed
        assert macv.load(tmp_path / "a.macv", trust=True).fittedvalues.equals(result.fittedvalues)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="It needs a named pipe.")
def test_a_protected_or_special_file_stays_as_it_is(tmp_path):
    (protected := tmp_path / "archive.macv").write_bytes(b"an earlier analysis")
    protected.chmod(0o444)
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(PermissionError, match="write-protected"):
        example("ols").save(protected)
    with pytest.raises(macv.exceptions.StorageError, match="a pipe"):
        example("ols").save(pipe)
    assert protected.read_bytes() == b"an earlier analysis" and pipe.is_fifo() and len(list(tmp_path.iterdir())) == 2
