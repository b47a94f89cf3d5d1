"""No data is set aside on a guess, and what a file declares is believed."""

import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bcvomics as bcv
from bcvomics.cli import main


def table(names, n=40):
    return pd.DataFrame(np.random.default_rng(0).integers(0, 5, (n, len(names))), columns=names)


def series(*stems):
    return [stem.format(number) for stem in stems for number in (1, 2, 3)]


def read(tmp_path, frame, *headers, **options):
    rows = pd.DataFrame([*headers, *frame.to_numpy(dtype=object)], columns=frame.columns)
    rows.to_csv(tmp_path / "a.csv", index=False)
    return bcv.read(tmp_path / "a.csv", **options)


LOOKALIKES = {
    "pain": [*series("intensity_{}", "mood_{}"), "score"],
    "exercise": ["Intensity", "Reverse", *series("Intensity day {}", "Sleep {}")],
    "assay": [*series("iBAQ {}", "dose {}"), "peptides", "PEP", "q value"],
    "radio": [*series("avg_signal_{}", "avg_noise_{}"), "distance"],
    "regression": [*series("AVG_Beta {}", "alpha {}")],
    "vision": ["face_detection", "reading", "edge_detection", "naming", "recall", "motion detection"],
    "statistics": ["detection pval 1", "detection pval 2", *series("a{}", "b{}", "c{}")],
    "course": ["Progress", "Status", "Finished", "Duration (in seconds)", "StartDate", *series("SC{}", "can_do_{}")],
    "trial": ["q", "start", "week1", "week2", "end", "length", "width"],
    "coding": ["clear", "ambiguous", "no_feature", "vague"],
    "counts": ["N_clear", "N_ambiguous", "N_total"],
}


@pytest.mark.parametrize("kind", LOOKALIKES)
@pytest.mark.parametrize("options", [{}, {"columns": "*"}])
def test_a_table_that_resembles_a_tools_in_part_is_read_whole(tmp_path, kind, options):
    frame = table(LOOKALIKES[kind])
    assert_array_equal(read(tmp_path, frame, **options).X, frame)


def test_a_time_course_of_genes_keeps_its_start_and_end(tmp_path):
    frame = table(["start", "day1", "day2", "end"])
    named = pd.concat([pd.Series(range(40), name="GeneID").map("g{}".format), frame], axis=1)
    assert_array_equal(read(tmp_path, named).X, frame)


OWN = ["StartDate", "Duration (in seconds)", "RecordedDate", "UserLanguage"]


def qualtrics(tmp_path, import_ids, *, has_json=True):
    frame, ids = table([*OWN, *import_ids]), [*OWN, *import_ids.values()]
    headers = [list(frame.columns), [json.dumps({"ImportId": each}) for each in ids]]
    return read(tmp_path, frame, *headers[: 1 + has_json])


def test_qualtrics_import_ids_say_what_is_a_question(tmp_path):
    items = {"SC1": "QID1", "SC2": "QID2_1", "Status": "QID3", "WILL_DO": "QID4", "Q5": "QID5_TEXT"}
    others = {"SC0": "SC_9aZ", "SC3": "SC_0b", "T1_First_Click": "QID6_FIRST_CLICK", "t": "QID7_PAGE_SUBMIT"}
    assert list(qualtrics(tmp_path, items | others).var_names) == list(items)


def test_without_import_ids_a_doubtful_column_is_kept_or_named(tmp_path):
    items, timers = series("SC{}", "to_do_{}"), ["T1_First_Click", "T1_Page.Submit", "T1_Click Count", "T1LastClick"]
    assert list(qualtrics(tmp_path, dict.fromkeys([*items, *timers]), has_json=False).var_names) == items
    with pytest.warns(bcv.BCVWarning, match="2 columns of numbers.*'SC0', 'SC1'.*columns="):
        qualtrics(tmp_path, dict.fromkeys(["SC0", "SC1", "Q1", "Q2"]), has_json=False)


@pytest.mark.parametrize(
    ("values", "totals"),
    [
        (series("Intensity L s{}", "Intensity H s{}"), ["Intensity L", "Intensity H", *series("Intensity s{}")]),
        (series("Reporter intensity corrected {} mix"), series("Reporter intensity corrected {}")),
        (["Intensity L", "Intensity L 2", "Intensity H", "Intensity H 2"], []),
    ],
)
def test_maxquants_totals_are_not_samples(tmp_path, values, totals):
    frame = table(["Razor + unique peptides", "Score", "Intensity", *totals, *values])
    adata = read(tmp_path, frame)
    assert_array_equal(adata.X, frame[values].replace(0, np.nan))
    assert_array_equal(read(tmp_path, frame, columns=["Score", "Razor*"]).X, frame.iloc[:, :2])


@pytest.mark.parametrize(
    ("names", "doubtful"),
    [
        (["Score", *series("LFQ intensity {}"), "my ratio"], "my ratio"),
        (["wing", "drag", "cell", "lift"], "cell"),
        (["Geneid", "Width", "Length", "Height"], "Length"),
    ],
)
def test_numbers_that_could_be_data_are_not_set_aside_in_silence(tmp_path, names, doubtful):
    with pytest.warns(bcv.BCVWarning, match=f"1 column of numbers.*'{doubtful}'"):
        read(tmp_path, table(names))
    assert doubtful in read(tmp_path, table(names), columns="*").var_names


def plates(levels=(205, 206, 210, 214, 300), n=150):
    rng = np.random.default_rng(0)
    plate = rng.integers(len(levels), size=n)
    values = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 40)) + rng.normal(0, 2, (len(levels), 40))[plate]
    frame = pd.DataFrame(values + rng.normal(size=values.shape)).rename(index="s{}".format, columns="g{}".format)
    frame.insert(0, "plate", np.array(levels)[plate])
    return frame


def test_the_advice_for_numbered_batches_leads_to_the_planted_rank(tmp_path, capsys):
    plates().to_csv(path := tmp_path / "a.csv")
    command = ["rank", str(path), "--covariates", "plate", "--json"]
    for flags, status in (([], 1), (["--annotations", "plate"], 0)):
        assert main([*command, *flags]) == status
        assert "--categorical plate" in " ".join(capsys.readouterr().err.split())
        assert main([*command, *flags, "--categorical", "plate"]) == 0
        answer = json.loads(capsys.readouterr().out)
        assert (answer["rank"], [each for each in answer["notices"] if each["urgent"]]) == (3, [])


def test_an_age_gets_its_slope_in_peace():
    frame = plates(range(20, 40)).rename(columns={"plate": "age"})
    notices = bcv.cross_validate(frame.iloc[:, 1:], covariates=frame[["age"]]).notices
    assert "covariates" not in {notice.kind for notice in notices}


@pytest.mark.parametrize("form", ["first column", "row", "variable", "annotation", "backed", "parquet"])
def test_categorical_in_any_format(tmp_path, form):
    frame, path = plates(), tmp_path / "a.h5ad"
    if form in ("first column", "row"):
        (frame.T if form == "row" else frame).to_csv(path := tmp_path / "a.csv", index=form == "row")
    elif form == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path := tmp_path / "a.parquet")
    else:
        adata = ad.AnnData(frame) if form == "variable" else ad.AnnData(frame.iloc[:, 1:], frame[["plate"]])
        with ad.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(path)
    adata = bcv.read(path, categorical="plate", transpose=form == "row", backed=form == "backed")
    assert list(adata.obs["plate"].cat.categories) == ["205", "206", "210", "214", "300"]
    assert (list(adata.obs["plate"]), adata.n_vars) == (list(frame["plate"].astype(str)), 40)


def declared(tmp_path, kind, frame, categorical):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / f"a.{kind}"
    labels = {name: {int(code): f"is {code}" for code in set(frame[name])} for name in categorical}
    if kind == "parquet":
        pytest.importorskip("pyarrow")
        frame.astype(dict.fromkeys(categorical, "string")).astype(dict.fromkeys(categorical, "category")).to_parquet(
            path
        )
    elif kind == "sav":
        pyreadstat.write_sav(
            frame, path, variable_measure=dict.fromkeys(labels, "nominal"), variable_value_labels=labels
        )
    else:
        pyreadstat.write_dta(frame, path, variable_value_labels=labels)
    return bcv.read(path)


@pytest.mark.parametrize("kind", ["parquet", "sav", "dta"])
def test_declared_categories_and_text_are_annotations(tmp_path, kind):
    frame = plates().reset_index(drop=True).assign(postcode=np.resize(["1010", "2020", "3030"], 150))
    if kind == "parquet":
        frame["smoker"] = frame["g0"] > 0
    adata = declared(tmp_path, kind, frame, ["plate"])
    assert (adata.n_vars, list(adata.obs["plate"])) == (40, list(frame["plate"].astype(str)))
    assert all(isinstance(dtype, pd.CategoricalDtype) for dtype in adata.obs.dtypes)


@pytest.mark.parametrize("kind", ["parquet", "sav", "dta"])
def test_labelled_items_are_still_data(tmp_path, kind):
    frame = table(series("a{}", "b{}")).assign(arm=[1, 2] * 20)
    with pytest.warns(bcv.BCVWarning, match="1 column of numbers.*'arm'"):
        assert_array_equal(declared(tmp_path, kind, frame, list(frame.columns)).X, frame.iloc[:, :-1])


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_a_date_out_of_range_spoils_only_its_column(tmp_path, kind):
    pyreadstat, items = pytest.importorskip("pyreadstat"), table(series("q{}"))
    day, form = (86400 * 150_000.0, "DATE11") if kind == "sav" else (12_000.0, "%td")
    frame = items.assign(seen=day, born=[9e18, *[day] * 39])
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / f"a.{kind}", variable_format={"seen": form, "born": form})
    with pytest.warns(bcv.BCVWarning, match="date in 'born' is out of range"):
        adata = bcv.read(tmp_path / f"a.{kind}")
    assert_array_equal(adata.X, items)
    assert adata.obs["seen"].iloc[0].startswith("199")


@pytest.mark.parametrize(
    ("line", "shape", "rank"),
    [
        ("panel_not_run.csv", None, 3),
        ("panel_not_run.csv --aim detect", None, 3),
        ("pain.csv --aim themes", 19, 3),
        ("qualtrics_sc_items.csv --aim themes", 18, 3),
        ("numbered_plates.csv --categorical plate --covariates plate", 50, 3),
    ],
)
def test_the_files_that_showed_these_faults(cases_dir, capsys, line, shape, rank):
    name, *flags = line.split()
    assert main(["rank", str(cases_dir / name), *flags, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["rank"], answer["shape"][1]) == (rank, shape or answer["shape"][1])
