"""Stored files of every format version open whole, and today's files spell their keys as the stored ones do."""

import copy
import inspect
import json
import warnings
import zipfile
from collections import ChainMap

import pytest

import macv_sm as macv
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._loading import _FAMILIES
from macv_sm._results.model_average import record_of
from macv_sm._storage.container import FORMAT_VERSION, READABLE_VERSIONS
from tests.examples import NAMES, example
from tests.helpers import said
from tests.storage.cases import CASES, FILES, FIRST_FORMAT, NAMESPACE, figures, has_revised_errors
from tests.storage.corrected import CORRECTED, FOLDER, stored_figures

pytestmark = pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")


def assert_same_figures(result, found, expected, version=8, errors=1e-7):
    """The fraction of missing information is now that of the encompassing model."""
    revised = {"bse"} if has_revised_errors(result, version) else {"fmi"} if version == 8 else set()
    for part in [part for part in expected if part.rpartition(": ")[2] not in revised]:
        tolerance = errors if part == "bse" else 1e-7
        wanted = expected[part] if part.endswith("setup") else pytest.approx(expected[part], rel=tolerance, nan_ok=True)
        assert found[part] == wanted, part


def with_errors_of(version, result):
    """The kind of error that a release gave, where its files now open with another."""
    if isinstance(result, macv.QuantileProcess):
        return macv.QuantileProcess({q: with_errors_of(version, average) for q, average in result.items()})
    if version == 1:
        return result.get_robustcov_results("unconditional")
    has_blocks = type(result) is macv.ModelAverage and len(result.diagnostics.blocks)
    return result.get_robustcov_results(cluster="id") if version == 8 and has_blocks else result


@pytest.mark.parametrize(
    ("name", "version"),
    [(name, version) for name in CASES for version in READABLE_VERSIONS if version >= FIRST_FORMAT[name]],
)
def test_stored_cases_open_and_can_be_saved_again(name, version, tmp_path):
    listings = [json.loads(listing.read_text()) for listing in (FILES / f"v{version}").glob("*cases.json")]
    expected = ChainMap(*listings)[name]
    stored = macv.load(FILES / f"v{version}" / f"{name}.macv", namespace=NAMESPACE)
    stored.save(tmp_path / "again.macv")
    # Errors are found anew, and 0.2.0 approximated these two jackknives in another way, within the guard's tolerance.
    errors = 1e-3 if version == 8 and name in ("nb2", "absorbed_counts") else 1e-7
    for result in (stored, macv.load(tmp_path / "again.macv", namespace=NAMESPACE)):
        assert_same_figures(result, figures(with_errors_of(version, result)), expected, version, errors)
    if isinstance(stored, macv.ModelAverage):
        assert stored.bootstrap(2).draws == 2


LATER_KINDS = {
    *("AbsorbedOlsStudy", "AbsorbedGlmStudy", "OrdinalStudy", "MultinomialStudy"),
    *("Rolling", "Blocks", "PooledAverage"),
}
"""Those that format 1 cannot hold."""
NEWEST_KINDS = {"Stretches", "SurvivalStudy", "TobitStudy", "BetaStudy", "ZeroInflatedStudy", "ConditionalLogitStudy"}
NEWEST_KINDS |= {"MixedStudy"}
"""Those that format 8 cannot hold."""


def schemes_under(base):
    for scheme in base.__subclasses__():
        if scheme.__module__.startswith("macv_sm") and not inspect.isabstract(scheme):
            yield scheme
        yield from schemes_under(scheme)


def kinds_in(result):
    if not isinstance(result, macv.ModelAverage):
        return {type(result).__name__}
    scheme = record_of(result).recipe.scheme
    way = {"exact" if scheme.is_exact else "guarded" if scheme.guard else "plain"} if hasattr(scheme, "guard") else ()
    return {type(record_of(result).study).__name__, type(scheme).__name__, *way}


@pytest.mark.parametrize("version", READABLE_VERSIONS)
def test_each_format_has_a_file_of_every_family_and_scheme(version):
    kinds = [kind.__name__ for kind in (*_FAMILIES, *schemes_under(Scheme), macv.QuantileProcess, macv.PooledAverage)]
    wanted = {kind for kind in (*kinds, "exact", "guarded", "plain") if version > 1 or kind not in LATER_KINDS}
    wanted -= NEWEST_KINDS if version < 9 else set()
    wanted |= {"EffectAverage", "PooledEffect"} if version >= 9 else set()
    stored = [macv.load(path, namespace=NAMESPACE) for path in (FILES / f"v{version}").glob("*.macv")]
    assert set().union(*map(kinds_in, stored)) == wanted


@pytest.mark.parametrize("name", CORRECTED)
def test_a_file_whose_fit_was_corrected_keeps_its_numbers_and_says_so(name, tmp_path):
    expected, path = json.loads((FOLDER / "figures.json").read_text())[name], FOLDER / f"{name}.macv"
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stored = macv.load(path, trust=name == "response_in_a_term")
        assert_same_figures(stored, stored_figures(stored), expected)
        assert ["fitted again" in str(own.message) for own in caught] == [True] * ("fitted again" in said(stored))
        stored.save(path := tmp_path / "again.macv")


def spellings(path):
    """Each path of keys in the manifest, with the names of the classes that it asks for."""

    def walk(value, trail):
        if isinstance(value, list):
            for item in value:
                yield from walk(item, trail)
        elif isinstance(value, dict) and value["type"] == "dict":
            for key, item in zip(value["keys"], value["values"]):
                if isinstance(key, str):
                    yield (*trail, key)
                    yield from walk(item, (*trail, key))
        elif isinstance(value, dict) and value["type"] in ("loss", "fixed_correlation", "external"):
            yield (*trail, value["type"], value.get("name"))
            yield from walk(value.get("arguments"), trail)

    with zipfile.ZipFile(path) as archive:
        return set(walk(json.loads(archive.read("manifest.json"))["content"], ()))


@pytest.mark.parametrize("name", [*NAMES, *CASES])
def test_saved_keys_change_only_with_the_format_version(name, tmp_path):
    (CASES[name]() if name in CASES else example(name)).save(tmp_path / "new.macv")
    assert spellings(tmp_path / "new.macv") == spellings(FILES / f"v{FORMAT_VERSION}" / f"{name}.macv")


def test_all_of_the_users_objects_are_asked_for_at_once(tmp_path):
    first, second = (copy.copy(NAMESPACE["Line"]) for _ in range(2))
    macv.average([first, second]).save(tmp_path / "two.macv")
    with pytest.raises(macv.exceptions.StorageError, match=r"\{'Line': ..., 'Line_2': ...\}.*in the order"):
        macv.load(tmp_path / "two.macv")
