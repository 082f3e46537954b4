"""Files as people save them give the same history as clean ones, or a message that names the place."""

import os

import numpy as np
import pandas as pd
import pytest
from tables import long

import trustdro as td
from trustdro.io import read_forecasts
from trustdro.io.files import limits

REGIONS = ["01", "NA", "São Paulo"]
DATES = ["2025-01-04", "2025-01-11", "2025-02-15"]
MEANS = np.arange(18).reshape(3, 2, 3) * 137.25 + 0.125
DEMAND = np.arange(9.0).reshape(3, 3) * 450 + 75


def clean():
    forecasts = long("mean", MEANS, event=DATES, source=["a", "b"], region=REGIONS).assign(std=1.5)
    return forecasts, long("demand", DEMAND.astype(int), event=DATES, region=REGIONS)


def assert_clean(history):
    assert (history.events, history.regions) == (tuple(DATES), tuple(REGIONS))
    np.testing.assert_array_equal([forecast.moments()[0] for forecast in history.forecasts], MEANS)
    np.testing.assert_array_equal(history.demand, DEMAND)


def text(edit=lambda csv: csv, encoding="utf-8", **options):
    return lambda table, path: path.write_bytes(
        edit(table.to_csv(index=False, lineterminator="\n", **options)).encode(encoding)
    )


def numbers(spell, **options):
    def save(table, path):
        text(**options)(table.assign(**{c: table[c].map(spell) for c in table.select_dtypes("number")}), path)

    return save


def dates(pattern):
    return lambda table, path: text()(
        table.assign(event=pd.to_datetime(table["event"]).dt.strftime(pattern)), path
    )


def workbook(table, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"read me": ["notes"]}).to_excel(book, sheet_name="About")
        table.assign(event=pd.to_datetime(table["event"])).to_excel(
            book, sheet_name="Data", index=False, startrow=2, startcol=1
        )


SAVED = {
    "byte-order mark": text(encoding="utf-8-sig"),
    "utf-16": text(encoding="utf-16", sep="\t"),
    "utf-16 without a mark": text(encoding="utf-16-be"),
    "windows": text(lambda csv: csv.replace("\n", "\r\n"), "cp1252"),
    "old mac": text(lambda csv: csv.replace("\n", "\r"), "mac_roman"),
    "decomposed accents": text(lambda csv: csv.replace("ã", "a\u0303")),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands commas": numbers("{:,}".format),
    "thousands points": numbers(lambda v: f"{v:,}".translate(str.maketrans(",.", ".,")), sep=";"),
    "thousands spaces": numbers(lambda v: f"{v:,}".replace(",", "\u202f")),
    "header case": text(lambda csv: csv.replace("event", " Event ").replace("region", "REGION")),
    "title rows": text(lambda csv: 'sep=,\nWeekly figures, "final"\n\n' + csv),
    "empty rows": text(lambda csv: csv.replace("\n", "\n\n", 3) + ",,\n  \n"),
    "padding": text(lambda csv: csv.replace(",", " , ")),
    "trailing delimiter": text(lambda csv: csv.replace("\n", ",\n")),
    "lost zeros": text(lambda csv: csv.replace(",01,", ",1,")),
    "shuffled and repeated": lambda table, path: text()(
        pd.concat([table, table[:2]]).sample(frac=1, random_state=0), path
    ),
    "day first": dates("%d/%m/%Y"),
    "month first": dates("%m/%d/%y"),
    "points in dates": dates("%d.%m.%Y"),
    "month names": dates("%b %d, %Y"),
    "short month names": dates("%d-%b-%y"),
    "compact dates": dates("%Y%m%d"),
    "timestamps": dates("%Y-%m-%dT00:00:00Z"),
    "xlsx": workbook,
    "parquet": lambda table, path: table.assign(event=pd.to_datetime(table["event"]).dt.date).to_parquet(
        path
    ),
}


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(tmp_path, form, which):
    paths = tmp_path / "forecasts", tmp_path / "observed"
    for index, table in enumerate(clean()):
        (SAVED[form] if index == which else text())(table, paths[index])
    assert_clean(td.read_history(*paths))


def test_frames():
    forecasts, observed = clean()
    typed = forecasts.assign(
        event=pd.to_datetime(forecasts["event"]), source=forecasts["source"].astype("category")
    )
    assert_clean(td.read_history(typed.set_index(["event", "source"]), observed.astype(object)))


@pytest.mark.parametrize(
    ("page", "name"), [("cp1251", "Москва"), ("cp1250", "Łódź"), ("cp932", "東京都"), ("cp850", "Zürich")]
)
def test_a_code_page_is_told_by_the_other_file(tmp_path, page, name):
    forecasts, observed = (table.replace("São Paulo", name) for table in clean())
    text(encoding=page)(forecasts, tmp_path / "f.csv")
    text()(observed, tmp_path / "o.csv")
    assert name in td.read_history(tmp_path / "f.csv", tmp_path / "o.csv").regions
    assert name in read_forecasts(tmp_path / "f.csv", encoding=page)[DATES[0]].regions


def test_a_guessed_code_page_is_reported(tmp_path):
    text(encoding="cp1252")(clean()[0], tmp_path / "f.csv")
    with pytest.warns(td.DataWarning, match="read as cp1252, which gives 'São Paulo'"):
        read_forecasts(tmp_path / "f.csv")


@pytest.mark.parametrize(
    "ordered",
    [
        ["-1", "2", "2.5", "10"],
        ["week 2", "week 10"],
        ["W52 2024", "W1 2025"],
        ["2024-W9", "2024-W10"],
        ["2024-12", "2025-1"],
        ["2025-01-01", "2025-01-01T06:00:00", "2025-01-02"],
    ],
)
def test_events_sort_by_time_or_number(ordered):
    assert (
        list(
            read_forecasts(long("value", [1] * len(ordered), event=ordered[::-1], source=["a"], region=["x"]))
        )
        == ordered
    )


def test_01_and_1_stay_apart_when_both_are_used():
    forecasts = long("value", [5, 7], event=[1], source=["a"], region=["01", "1"])
    history = td.read_history(forecasts, long("demand", [8, 6], event=[1], region=["1", "01"]))
    assert (history.regions, history.demand.tolist()) == (("01", "1"), [[6, 8]])


def test_one_table_may_mix_kinds_and_levels(tmp_path):
    (tmp_path / "f.csv").write_text(
        "event,source,region,mean,std,quantile,sample,value\n1,a,x,5,0,,,\n1,b,x,,,0.25,,2\n1,b,x,,,0.75,,4\n"
        "1,c,x,,,40%,,1\n1,c,x,,,60%,,7\n1,d,x,,,,s1,9\n1,d,x,,,,s2,1\n1,d,x,,,,s3,6\n1,e,x,,,,,8\n"
    )
    assert read_forecasts(tmp_path / "f.csv")["1"].quantiles([0.5]).ravel().tolist() == pytest.approx(
        [5, 3, 4, 6, 8]
    )


HEAD = "event,source,region,value\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            HEAD + "01/02/2025,a,x,1\n",
            r"row 2, column 'event': '01/02/2025' could be day/month.*--date-order",
        ),
        (HEAD + "13/02/2025,a,x,1\n02/14/2025,a,x,1\n", "row 3.*month first"),
        (HEAD + "2025-02-30,a,x,1\n", "row 2.*not a valid date"),
        (HEAD + "spring,a,x,1\nautumn,a,x,1\n", "cannot tell whether"),
        (
            "title\n\n" + HEAD + "1,a,x,1\n\n1,a,x,2\n",
            r"rows 4 and 6 \(event '1', source 'a', region 'x'\): duplicate rows conflict",
        ),
        ("event,source,region,quantile,value\n1,a,x,0.9,1\n1,a,x,0.1,2\n", "rows 2 and 3.*quantiles cross"),
        ("event,source,region,quantile,value\n1,a,x,0.1,1\n1,a,x,0.9,\n", "row 3.*value is missing"),
        ("event,source,region,quantile,value\n1,a,x,90,1\n", "row 2, column 'quantile'.*from 0 to 1"),
        ("event,source,region,mean,std\n1,a,x,1,-2\n", "row 2, column 'std'.*negative"),
        ("event,source,region,mean\n1,a,x,1\n", "needs the column 'std'"),
        ("event;source;region;value\n1;a;x;1.234\n", "row 2.*decimal or thousands.*--decimal"),
        (HEAD + "1,a,x,1,234\n", "row 2: more cells than the header"),
        (HEAD + "1,a,x,many\n", "row 2, column 'value': 'many' is not a number"),
        (HEAD + "1,a,x,inf\n", "row 2.*not a finite number"),
        (HEAD + "1,,x,1\n", "row 2, column 'source'.*empty"),
        ("event,source,region,value,Value\n1,a,x,1,2\n", "appears twice"),
        (HEAD, "no forecasts"),
        ("", "empty"),
        ("PAR1 cut short", "damaged"),
        ("PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_faults_are_placed(tmp_path, content, message):
    (tmp_path / "f.csv").write_text(content)
    with pytest.raises(td.InputError, match=r"f\.csv.*" + message):
        read_forecasts(tmp_path / "f.csv")


def test_a_device_is_not_taken_for_an_empty_file():
    with pytest.raises(td.InputError, match="pipe or a device"):
        read_forecasts(os.devnull)


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "f.csv").write_text("event;source;region;value\n01/02/2025;a;x;1.234\n")
    for options, event, value in [
        ({"date_order": "dmy", "decimal": ","}, "2025-02-01", 1234),
        ({"date_order": "mdy", "decimal": "."}, "2025-01-02", 1.234),
    ]:
        assert read_forecasts(tmp_path / "f.csv", **options)[event].moments()[0] == value


def test_names_that_do_not_match():
    forecasts, observed = clean()
    with pytest.raises(td.InputError, match=r"row 3.*'Sao Paolo'.*did you mean 'São Paulo'"):
        td.read_history(forecasts, observed.replace("São Paulo", "Sao Paolo"))
    with pytest.raises(td.InputError, match="none of its events"):
        td.read_history(forecasts, observed.assign(event=observed["event"].str.replace("2025", "2024")))
    with pytest.warns(td.DataWarning, match="no source covers 'NA'"):
        td.read_history(forecasts[forecasts["region"] != "NA"], observed)


@pytest.fixture
def hub(tmp_path):
    for model, write in (("team-a", pd.DataFrame.to_csv), ("team-b", pd.DataFrame.to_parquet)):
        (folder := tmp_path / "model-output" / model).mkdir(parents=True)
        (folder / "README.md").write_text("about")
        table = long(
            "value",
            np.arange(8.0),
            target=["cases", "deaths"],
            horizon=[0, 1],
            output_type_id=["0.25", "0.75"],
        )
        table = pd.concat(
            [table.assign(output_type="quantile"), table.assign(output_type="pmf", output_type_id="high")]
        )
        table = table.assign(
            location="01" if model == "team-a" else 1,
            target_end_date=table["horizon"].map(dict(enumerate(DATES))),
        )
        write(table, folder / f"2025-01-04-{model}.{write.__name__[3:]}", index=False)
    (tmp_path / "target-data").mkdir()
    return tmp_path


TARGET_FILES = {
    "time-series.csv": "as_of,target,target_end_date,location,observation\n"
    "2025-03-01,cases,2025-01-11,01,42\n"
    "2025-01-15,cases,2025-01-11,01,30\n2025-03-01,deaths,2025-01-11,01,2\n",
    "time-series/as_of=2025-03-01/part.csv": "date,location,observation\n2025-01-11,01,42\n",
    "oracle-output.csv": "target,target_end_date,location,horizon,output_type,output_type_id,oracle_value\n"
    "cases,2025-01-11,01,0,quantile,NA,42\ncases,2025-01-11,01,1,quantile,NA,42\ncases,2025-01-11,01,1,pmf,high,1\n",
    "target-hospital-admissions.csv": "date,location,location_name,value,weekly_rate\n"
    "2025-01-11,01,Alabama,42,0.8\n",
}


@pytest.mark.parametrize("name", TARGET_FILES)
def test_a_hub_and_its_target_data(hub, name):
    files = {name: TARGET_FILES[name]}
    if "as_of=" in name:
        files[name.replace("03-01", "01-15")] = TARGET_FILES[name].replace("42", "30")
    for path, content in files.items():
        (hub / "target-data" / path).parent.mkdir(parents=True, exist_ok=True)
        (hub / "target-data" / path).write_text(content)
    history = td.read_history(hub, hub, target="cases", horizon=1)
    assert (history.sources, history.regions, history.delay, history.demand.tolist()) == (
        ("team-a", "team-b"),
        ("01",),
        1,
        [[42]],
    )
    assert history.forecasts[0].quantiles([0.5]).ravel().tolist() == [2.5, 2.5]


def test_a_hub_asks_which_target_and_skips_unwanted_models(hub):
    with pytest.raises(
        td.InputError, match=r"choose with --target\. There is: 'cases' at horizon 0, 1; 'deaths'"
    ):
        read_forecasts(hub, horizon=1)
    with pytest.raises(td.InputError, match="no source 'team-c'; the sources are 'team-a', 'team-b'"):
        read_forecasts(hub, target="cases", horizon=1, sources=["team-c"])
    (hub / "model-output" / "team-b" / "2025-01-11-team-b.csv").write_text("broken")
    assert read_forecasts(hub, target="cases", horizon=0, sources=["team-a"])[DATES[0]].sources == ("team-a",)


@pytest.mark.parametrize(
    "unit", ["bytes of input", "rows", "rows after filtering", "events x sources x regions"]
)
def test_limits(tmp_path, monkeypatch, unit):
    clean()[0].to_parquet(tmp_path / "f.parquet")
    monkeypatch.setitem(limits.LIMITS, unit, 17)
    with pytest.raises(td.InputError, match=f"{unit} is above the limit of 17"):
        read_forecasts(tmp_path / "f.parquet")
