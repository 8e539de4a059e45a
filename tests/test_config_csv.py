"""Cell ranges and names, and rows from CSV files."""

import re
import tomllib

import pytest

from msc.config import ConfigError, load, parse
from msc.control.msc_operations import MscOperations
from tests.helpers.simulation import Network
from tests.helpers.support import assert_passed, command, results_of
from vgcs_lab.lab import plan

FILES = {
    "lab.toml": """
        msc = { point_code = 1 }
        link = [{ listen = 2905, transport = "tcp" }]
        bss = [{ name = "west", point_code = 2 },
               { name = "east", point_code = 3, cells = ["2-8..9"] }]
        cell_sets = { "far end" = ["2-8..2-9"] }
        group = [{ id = 200, cells = ["west", "far end"] }]
        subscriber = [{ imsi = "001010000000009", name = "guard", cell = "ashby" }]
        csv = { cells = "cells.csv", areas = "areas.csv", subscribers = ["people.csv"] }
    """,
    "cells.csv": "LAC,CI,BSC,Site,Sets\n1,1,west,Ashby,\n1,2,West,Köln Süd,tunnel\n"
    "2,1,east,Calder,tunnel\n2,2,east,Calder,\n2,8,east,Denton,\n",
    "areas.csv": "Group,Area,Call priority,Originating cells,Cells,Dispatchers\n"
    "299,1,0,1-1 1-2,Ashby..Calder,signaller:start+end\n299,2,0,Calder,tunnel|east,\n",
    "people.csv": "IMSI,Name,Site,Groups,Note\n"
    "001010000000001,Lokführer,Köln Süd,200 299:emergency+reset,new\n"
    "262010000000002,lookout,2-9,200,\n",
}


@pytest.fixture
def lab_file(tmp_path):
    def write(name=None, old="", new="", saved=str.encode):
        for file, text in FILES.items():
            assert file != name or old in text
            text = text.replace(old, new, 1) if file == name else text
            (tmp_path / file).write_bytes(saved(text) if file.endswith("csv") else text.encode())
        return tmp_path / "lab.toml"

    return write


def names(cells):
    return " ".join(map(str, cells))


def content(config):
    return config.model_dump(exclude={"csv"})


def test_the_files_mean_what_they_say(lab_file):
    config = load(lab_file())
    assert [names(bss.cells) for bss in config.bss] == ["1-1 1-2", "2-8 2-9 2-1 2-2"]
    assert [(g.reference, names(g.origins), names(g.cells)) for g in config.group] == [
        (200, "1-1 1-2 2-8 2-9", "1-1 1-2 2-8 2-9"),
        (1299, "1-1 1-2", "1-1 1-2 2-1 2-2"),
        (2299, "2-1 2-2", "1-2 2-1 2-8 2-9 2-2"),
    ]
    assert config.group[1].dispatchers[0].rights == ("start", "end")
    assert [(str(s), str(s.cell), s.rights) for s in config.subscriber] == [
        ("guard", "1-1", {}),
        ("Lokführer", "1-2", {200: (), 299: ("emergency", "reset")}),
        ("lookout", "2-9", {200: ()}),
    ]


SAVED = {
    "semicolons": lambda t: t.replace(",", ";").encode("utf-8-sig"),
    "unicode text": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda t: t.encode("cp1252"),
    "title": lambda t: f"sep=,\nName\nLine 4, draft 2,,\n,,,\n\n{t}".encode(),
    "empty rows": lambda t: t.replace("\n", ",,\n,,,\n\n").encode(),
    "header": lambda t: re.sub(".*", lambda m: m[0].upper().replace(" ", "_"), t, count=1).encode(),
    "quoted": lambda t: re.sub("[^,\n]+", r' "\g<0> "', t).encode(),
    "kept as text": lambda t: re.sub(r"(\d{15})", r'="\1"', t).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_a_sheet_gives_the_same_configuration(lab_file, way):
    assert content(load(lab_file(saved=SAVED[way]))) == content(load(lab_file()))


def test_damaged_utf_8_is_not_read_as_a_code_page(lab_file):
    with pytest.raises(ConfigError, match=r"people\.csv: line 2: this is not UTF-8"):
        load(lab_file(saved=lambda text: text.encode().replace(b"new", b"n\xe9w")))


def test_check_says_which_encoding_it_took(lab_file):
    path = lab_file(
        "lab.toml", "csv = {", "csv = { encoding = 'cp852',", lambda t: t.encode("cp852")
    )
    assert load(path).subscriber[1].name == "Lokführer"
    assert "people.csv: read as cp852" in command("vgcs-msc", "check", path).stdout


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("people.csv", "00101", "101", r"line 2, column A \(IMSI\): .*lost its leading zeros"),
        ("people.csv", "262010000000002", "2.62E+14", "line 3, column A .*rounded this IMSI"),
        ("people.csv", "262010000000002", "", "line 3, column A .*a value is required"),
        ("people.csv", "262010000000002", "001010000000001", "line 3, .* in .*csv: line 2, col"),
        ("people.csv", "+reset", "+rest", r"line 2, column D \(Groups\): .*not 'rest'"),
        ("people.csv", "2-9", "Calder", "line 3, column C .*is cells 2-1, 2-2: name one"),
        ("people.csv", "2-9", "Dentn", "line 3, column C .*did you mean 'Denton'"),
        ("people.csv", "2-9", "09-Feb", "line 3, column C .*turned this cell into the date"),
        ("people.csv", "Groups", "Grups", "line 1, column D .*did you mean 'groups'"),
        ("people.csv", "Note", "cell", "line 1, column E .*column C has the same meaning"),
        ("people.csv", "new", "new,299", "line 2, column F: '299' is under no header"),
        ("people.csv", "new", '"new', "line 2: .*quotation marks"),
        ("people.csv", "IMSI", "001010000000003,a,1-1,200\nIMSI", "line 1: this looks like data"),
        ("people.csv", "IMSI,Name,Site,Groups,Note\n", "", "the file has no header row"),
        ("people.csv", "IMSI", "PK\3\4", "the file is a workbook"),
        ("cells.csv", "1,2,", "1,x,", r"line 3, column B \(CI\): 'x' is not a number"),
        ("cells.csv", "1,2,", ",2,", "line 3, column A .*give both LAC and CI"),
        ("cells.csv", "1,2,", "1,1,", "line 3, column B .*cell 1-1 is already in .*line 2"),
        ("cells.csv", "West", "wst", "line 3, column C .*did you mean 'west'"),
        ("cells.csv", "2,8,east", "2,7,", "line 6, column B .*has cell 2-7"),
        ("areas.csv", "0,Calder", "0,1-2", "line 3, column D .*already in .*line 2, column D"),
        ("areas.csv", "|east", "|2-1..4", "line 3, column E .*has cells 2-3, 2-4"),
        ("areas.csv", "299,2", "299,123456", "line 3: .*over 8 digits"),
        ("lab.toml", "2-8..9", "2-9..8", r"bss\[2\].cells\[1\]: .*must go upwards"),
        ("lab.toml", "2-8..2-9", "far end", "cell_sets.*contains itself"),
        ("lab.toml", "2-8..2-9", "1-1..2-9", "cell_sets.*needs one LAC, or a"),
        ("lab.toml", '"far end" =', "ashby =", "subscriber.*'ashby' is a cell set and a site"),
        ("lab.toml", '"west", "far end"', '"1-1", "1-1"', "group.*names cell 1-1 twice"),
        ("lab.toml", "areas =", "area =", "csv.area: unknown key; did you mean 'areas'"),
        ("lab.toml", "csv = {", 'csv = { encoding = "hex",', "csv.encoding: 'hex' is not an"),
        ("lab.toml", "people", "nobody", ".*nobody.csv: cannot read it"),
    ],
)
def test_an_error_is_named_with_its_file_line_and_column(lab_file, file, old, new, message):
    with pytest.raises(ConfigError, match=f"{file}: {message}"):
        load(lab_file(file, old, new))


def test_an_imsi_that_is_marked_as_text_may_be_short(lab_file):
    config = load(lab_file("people.csv", "262010000000002", "'26201000000002"))
    assert config.subscriber[2].imsi == "26201000000002"


def test_ranges_are_bounded(lab_file, monkeypatch):
    monkeypatch.setattr("msc.config.cells.MAX_EXPANDED", 100)
    with pytest.raises(ConfigError, match="over 100 cells in all"):
        load(lab_file("lab.toml", "2-8..9", "2-8..200"))


def test_a_user_names_a_cell_by_its_site(lab_file):
    config = load(lab_file())
    assert names(map(config.cell_named, ["KÖLN  SÜD", "2-09"])) == "1-2 2-9"
    with pytest.raises(ValueError, match="there is no cell '2-7'"):
        config.cell_named("2-7")


def test_the_copy_for_a_labs_processes_stands_alone(lab_file):
    copy = parse(tomllib.loads(plan.as_toml(plan.read_tables(lab_file()))))
    assert content(copy) == content(load(lab_file())) and not copy.csv.files


async def test_a_scenario_sets_a_row_of_a_file_and_expects_a_site(lab_file, written):
    steps = "set subscriber.lookout.cell = Denton\nlookout call 200\n"
    steps += "expect msc call.started cell=Denton"
    assert_passed(await results_of(written(steps), config=lab_file()))
    with pytest.raises(ConfigError, match="settings apply after the CSV files are read"):
        await results_of(written(f"set csv.areas = other.csv\n{steps}"), config=lab_file())


async def test_reload_reads_the_files_again(lab_file):
    msc = Network(load(lab_file())).add_msc("msc")
    path = lab_file("people.csv", "lookout", "flagman")
    assert await MscOperations(msc, {}, path).reload() == {"groups": 3, "subscribers": 3}
    assert msc.call_table.context.vlr.find("262010000000002").name == "flagman"


@pytest.mark.parametrize("which", range(4))
def test_no_output_overwrites_a_csv_file(lab_file, written, which):
    path = lab_file()
    words = [
        ["vgcs-msc", "run", path],
        ["vgcs-bss", "run", path, "--name", "west"],
        ["vgcs-lab", "run", written("expect msc is idle"), "--config", path],
        ["vgcs-lab", "up", "--config", path],
    ]
    done = command(*words[which], "--pcap", path.with_name("cells.csv"))
    assert done.returncode == 2 and "this run already uses the file" in done.stderr
