"""Input files: their forms, their paths and their faults."""

import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcdft
from dcdft.base.units import BOHR
from dcdft.io.inputs import format_tables, read_settings

CLEAN = '[system]\nstructure = "data/new.xyz"\n[dft]\nxc = "pbe"\nspacing = 0.25\n[domains]\ncounts = [2, 1, 1]\n'


def settings(content, *overrides):
    Path("in.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_settings(Path("in.toml"), overrides)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "letter case": CLEAN.replace("[dft]\nxc", "[DFT]\nXC").replace("pbe", "PBE"),
    "numbers in quotes": CLEAN.replace("0.25", '"0.25"').replace("[2,", '["2",'),
    "Windows path": CLEAN.replace("/", "\\"),
    "escaped Windows path": CLEAN.replace("/", "\\\\"),
    "unit": CLEAN.replace("0.25", '"25 PM"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_input(form):
    assert settings(FORMS[form]) == settings(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spacing", "spaceing", "line 5: unknown key dft.spaceing. Did you mean 'spacing'"),
        ("spacing", "buffer", r"belongs under \[domains\]"),
        ("[dft]", "[dtf]", "line 3: unknown table .dtf.. Did you mean 'dft'"),
        ('"pbe"', '"pbee"', "line 4: dft.xc.*Did you mean 'pbe"),
        ("0.25", '"0.5 bhor"', "Did you mean 'bohr'"),
        ("0.25", '"0.5 eV"', "not a unit of length"),
        ("0.25", "nan", "not a length"),
        ("0.25", "-1", "greater than 0"),
        ("0.25", "0,25", "not valid TOML.*line 5"),
        ("[2, 1, 1]", "[2, 1]", "domains.counts.*number of values"),
        ('structure = "data/new.xyz"', "", "system.structure is missing"),
    ],
)
def test_faults_name_the_place_and_remedy(old, new, message):
    with pytest.raises(dcdft.InputError, match=f"in.toml.*{message}"):
        settings(CLEAN.replace(old, new))


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="/\0") | st.sampled_from('"\\\xa0−#')))
def test_any_file_name_survives_being_written_and_read(name):
    text = format_tables({"system": {"structure": f"a{name}"}})
    assert tomllib.loads(text)["system"]["structure"] == f"a{name}"
    assert Path(settings(text).system.structure).name == f"a{name}"


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"data\users\new.xyz"', "data/users/new.xyz"),
        (r'"data\"  # a "folder"', "data"),
        (r"'data\u2024.xyz'", "data/u2024.xyz"),
        (r'"data\\caf\u00e9 \"2\".xyz"  # as other programs write TOML', 'data/café "2".xyz'),
        ('"~nobody-at-all.xyz"', "~nobody-at-all.xyz"),
        ('"~/new.xyz"', Path.home() / "new.xyz"),
    ],
)
def test_paths_mean_what_they_show(written, meant):
    assert settings(f"[system]\nstructure = {written}\n").system.structure == str(Path(meant).resolve())


def test_a_path_with_a_null_character_is_refused():
    with pytest.raises(dcdft.InputError, match="system.structure.*null character"):
        settings('[system]\nstructure = "a\\u0000"\n')


def test_overrides_are_toml_or_bare_strings():
    found = settings(CLEAN, "dft.spacing=0.5 bohr", "domains.counts=[3,3,3]", "dft.xc=lda")
    assert (found.dft.spacing, found.domains.counts, found.dft.xc) == (0.5 * BOHR, (3, 3, 3), "lda")
    with pytest.raises(dcdft.InputError, match="--set dft.x=1"):
        settings(CLEAN, "dft.x=1")
