"""The report tells the fit's own figures, in order, and keeps users' text as text."""

import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from clinic import clinic
from mixed_views import mixed
from places import ROOT

import mvfa

pyplot = pytest.importorskip("matplotlib.pyplot")
HOSTILE = '<script>document.title="run"</script><img src=x onerror="x()">$\\bad$'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.words = set(), [], []
        self.feed(html)
        self.text = "\n".join(self.words)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    ds = clinic().rename(subtype=f"v{HOSTILE}", b=f"b{HOSTILE}")
    ds["symbol"] = ds["symbol"] + HOSTILE
    ds["sample"] = ds["sample"] + HOSTILE
    ds["a"][4, 5] = 999
    ds["x"][0] = np.nan
    with pytest.warns(UserWarning, match="Covariates are unknown"):
        fit = ds.sifa.fit("x").rename({"joint_1": f"f{HOSTILE}"})
    top = fit.top_features(f"f{HOSTILE}", 40, views="a").nlargest(8, "loading")["feature"]
    with pytest.warns(UserWarning):
        found = {
            "associations": fit.associate(ds, survival=("months", "died")),
            "enrichment": fit.enrichment(ds, {f"s{HOSTILE}": top}, "a"),
            "reproducibility": fit.reproducibility(ds, 2),
            "test": ds.sifa.test_covariates("x", ranks=fit, n_permutations=99),
        }
    folder = tmp_path_factory.mktemp("report")
    fit.to_netcdf(folder / "fit.nc")
    before = pyplot.get_fignums()
    mvfa.open_result(folder / "fit.nc").report(folder / "report.html", ds, **found, label="symbol")
    assert pyplot.get_fignums() == before
    return fit, found, folder / "report.html"


def test_it_tells_the_findings_in_order(written):
    fit, found, path = written
    page = Page(path.read_text(encoding="utf-8"))
    body = page.text[page.text.index("The study has") :]
    association = found["associations"].sel(variable="survival", factor=f"f{HOSTILE}")
    wanted = [
        *("Covariates are unknown for 1 of 90", "999", "What is shared"),
        f"{found['reproducibility']['shared'][0]:.1%}",
        f"It explains {fit.variance_explained(by='factor')[:, 0].max():.1%}",
        *(f"survival\nsurvival\n{association['effect']:.2f}", f"s{HOSTILE}\n8"),
        *("99 permutations", "Efron", f"mvfa {mvfa.__version__}", "Biometrics", "random_state"),
    ]
    places = [body.index(words) for words in wanted]
    assert places == sorted(places)


def test_it_needs_no_network_and_text_stays_text(written):
    page = Page(written[2].read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert all(f"{start}{HOSTILE}" in page.text for start in ("f", "v", "b", "s", "s4"))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_runs_nothing_of_it(written, tmp_path):
    flags = "--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", written[2].as_uri()]
    page = Page(subprocess.run(command, capture_output=True, check=True).stdout.decode())
    assert "Factors of a multi-view study" in page.words and "run" not in page.words
    assert "script" not in page.tags and f"f{HOSTILE}" in page.words


def test_it_replaces_only_an_earlier_report(tmp_path):
    noise = xr.Dataset({"a": (("sample", "id"), np.random.default_rng(0).normal(size=(30, 20)))})
    with pytest.warns(UserWarning, match="No factor stands out"):
        fit = noise.sifa.fit()
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        fit.report(path)
    assert path.read_text() == "mine"
    fit.report(path, overwrite=True)
    fit.report(path, noise)
    assert "No factor stands out" in path.read_text(encoding="utf-8")


def test_results_of_another_fit_are_refused(written, tmp_path):
    fit, found, _ = written
    for name, table in found.items():
        with pytest.raises(ValueError, match=f"{name} has the factors"):
            fit.rename({"a_1": "other"}).report(tmp_path / "x.html", **{name: table})
    with pytest.raises(TypeError, match=r"fit\.associate"):
        fit.report(tmp_path / "x.html", associations=found["enrichment"])
    with pytest.raises(ValueError, match="data of the fit"):
        fit.report(tmp_path / "x.html", mixed())


@pytest.mark.parametrize("name", ["v1/linear.nc", "v2/bayes_counts_binary.nc"])
def test_older_archives_get_one(name, tmp_path):
    path = ROOT / "io" / name
    old = mvfa.open_result(path)
    old.report(tmp_path / "x.html", xr.load_dataset(path.with_name("input.nc")))
    assert set(old.leading) <= set(Page((tmp_path / "x.html").read_text(encoding="utf-8")).words)


def test_signed_tables_from_before_a_flip_are_refused(written, tmp_path):
    fit, found, _ = written
    flipped = fit.flip("a_1")
    for name in ("associations", "enrichment"):
        found[name].to_netcdf(tmp_path / "table.nc")
        table = xr.load_dataset(tmp_path / "table.nc")
        with pytest.raises(ValueError, match=f"{name} was computed before a flip of 'a_1'"):
            flipped.report(tmp_path / "x.html", **{name: table})
    unaffected = {name: found[name] for name in ("reproducibility", "test")}
    unaffected["enrichment"] = table.drop_sel(factor="a_1")
    flipped.report(tmp_path / "x.html", **unaffected)


@pytest.mark.filterwarnings("ignore:The features of")
def test_results_of_another_fit_with_the_same_names_are_refused(tmp_path):
    ds = clinic(60)
    fit = ds.sifa.fit("x", ranks=(1, 1, 1))
    other = ds.sifa.fit("sex", ranks=(1, 1, 1))
    sets = {"set": ds["a_id"].values[:20]}
    cases = [
        ("associations", other.associate(ds, "age")),
        ("enrichment", other.enrichment(ds, sets, "a")),
        ("enrichment", fit.enrichment(ds, sets, "a", factors=other.factors)),
        ("reproducibility", other.reproducibility(ds, 2)),
        ("test", ds.sifa.test_covariates("sex", ranks=other, n_permutations=9)),
        ("test", ds.sifa.test_covariates("x", ranks=(1, 1, 0), n_permutations=9)),
        ("test", ds.sifa.test_covariates("x", ranks=fit, scale="feature", n_permutations=9)),
    ]
    for name, table in cases:
        with pytest.raises(ValueError, match=f"{name} comes from another fit"):
            fit.report(tmp_path / "x.html", **{name: table})
    own_scores = fit.factors.isel(sample=slice(40))
    fit.report(tmp_path / "x.html", enrichment=fit.enrichment(ds, sets, "a", factors=own_scores))
