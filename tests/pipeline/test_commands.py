import subprocess
import sys

import pytest

from tests.support import EXAMPLE, cli, policies


@pytest.mark.parametrize(
    ("basis", "rest", "message"),
    [
        ("intrest = 0.03", "", "line 4, basis.intrest: unknown key; did you mean interest?"),
        ("", "", "interest is required"),
        ("interest = 3", "", "write 3% as 0.03"),
        ("interest = nan", "", "basis.interest"),
        (
            "interest = 0.03",
            "[fit.copula]\nfamilies = ['clayon']",
            "line 6, fit.copula.families: 'clayon'",
        ),
        (
            "interest = 0.03",
            "[models.a]\nkind = 'copula'\nthetta = 1",
            "line 7, models.a.thetta: unknown key; did you mean theta?",
        ),
        (
            "interest = 0.03",
            "[products.a]\nextends = 'pension'\ndeferral = 2",
            "deferral belongs in a column of the portfolio",
        ),
        ("interest = 0.03\nindexation = 0.02", "", "indexation belongs in [products.NAME]"),
        ("interest = 0.03", "[models.a]\nkind = 'copula'", "models.a has no theta"),
        ("interest = 0.03", "[models.a]\nkind = 'markov'\nalpha01 = 0.1", "all four alphas"),
        ("interest = 0.03", "[models.a]\nkind = 'cupola'", "set kind to one of"),
        (
            "interest = 0.03",
            "[products.a]\nannuity = { bothe = 1 }",
            "products.a: unknown state 'bothe' (did you mean both?)",
        ),
        ("interest = 0.03", "[products.a]\non_transition = { 'none->both' = 1 }", "cannot happen"),
        ("interest = 0.03", "[automation]\nschedule = 'daily at 2'", "line 6, automation.schedule"),
        ("interest = 0.03", "[automation]\ntimezone = 'Mars/Olympus'", "not a time zone"),
        ("interest = 0.03", "[oops", "not valid TOML"),
        ("interest = 'curve.csv'", "", "curve.csv: no such file"),
    ],
)
def test_a_bad_configuration_is_refused_with_its_place(project, basis, rest, message):
    status, output = cli("check", project.configure(rest, basis).root)
    assert status == 2 and message in output and "Traceback" not in output


def test_check_reports_every_inputs_faults_at_once_and_writes_nothing(project):
    inputs = {
        "life_table": "sex,age,qx\nM,0,2\n",
        "lifetimes": "age_x,age_y\nold,70\n",
        "census": "sex,age,marital_status,deaths,exposure\nM,60,married,-1,10\n",
        "portfolio": policies(term=5, premium_term=9),
    }
    status, output = cli("check", project.configure(**inputs).root)
    assert status == 2 and all(f"{name}.csv, line 2" in output for name in inputs)
    assert sorted(path.suffix for path in project.root.iterdir()) == [".csv"] * 4 + [".toml"]


def test_gravestones_of_living_partners_are_censored(project):
    from jointlife import fit_copula

    rows = "".join(
        f"{1900 + i},{1960 + i * 7 % 30},{1905 + i},{1975 + i if i % 3 else ''}\n"
        for i in range(30)
    )
    project.write(
        "graves.csv",
        "birth_year_x,death_year_x,birth_year_y,death_year_y\n" + rows + "1950,1940,1950,2000\n",
    )
    with pytest.warns(UserWarning) as caught:
        fits = fit_copula(
            project.root / "graves.csv", families=["frank"], observed_until="2005-06-30"
        )
    assert fits.select("method", "couples").row(0) == ("censored", 30)
    assert "line 32, column death_year_x: '1940' gives x's age as -10" in str(caught[0].message)


def test_init_writes_a_valid_labelled_example_and_overwrites_nothing(tmp_path):
    assert cli("init", tmp_path)[0] == 0 and cli("check", tmp_path)[0] == 0
    assert (tmp_path / "couples.csv").read_bytes() == (EXAMPLE / "couples.csv").read_bytes()
    (tmp_path / "policies.csv").write_text("mine")
    status, output = cli("init", tmp_path)
    assert (
        status == 2
        and "already has" in output
        and (tmp_path / "policies.csv").read_text() == "mine"
    )


@pytest.mark.parametrize(
    "command",
    [
        ["sql", "SELECT 1", "--project"],
        ["report"],
        ["publish", "abc"],
        ["quote", 60, 60, "--project"],
    ],
)
def test_commands_that_need_results_say_so(project, command):
    status, output = cli(*command, project.configure().root)
    assert status == 2 and ("run `jointlife run` first" in output or "not a run" in output)


@pytest.mark.parametrize(
    ("use", "heavy"), [("import jointlife.cli", "numpy"), ("jointlife.value", "dagster")]
)
def test_imports_stay_light(use, heavy):
    code = f"import sys, jointlife; {use}; sys.exit('{heavy}' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_settings_for_an_input_that_is_absent_are_not_ignored_in_silence(project):
    project.configure("[fit.copula]\nseed = 1\n[risk]\nstandard_deviation = true")
    status, output = cli("check", project.root)
    assert (
        status == 0 and "line 5, fit.copula: is ignored, as there is no inputs.lifetimes" in output
    )
    assert "line 7, risk: is ignored, as there is no inputs.portfolio" in output
