import pytest

from tests import paths


def _axis(first, rates):
    return "<Axis>" + "".join(f'<Y t="{t}">{q}</Y>' for t, q in enumerate(rates, first)) + "</Axis>"


@pytest.fixture(scope="session")
def select_table(tmp_path_factory):
    """The paths' life table with its select rates, which only XTbML files can hold."""
    folder, files = tmp_path_factory.mktemp("select"), {}
    for sex, qx in paths.QX.items():
        select = "".join(
            f'<Axis t="{age}">{_axis(1, qx[row : row + 2] * paths.SELECT[:2])}</Axis>'
            for row, age in enumerate(range(paths.FIRST_AGE, 67))
        )
        parts = (select, _axis(paths.FIRST_AGE, [*qx, 1]))
        tables = "".join(f"<Table><Values>{part}</Values></Table>" for part in parts)
        (folder / f"{sex}.xml").write_text(f"<XTbML>{tables}</XTbML>")
        files[sex] = {"path": folder / f"{sex}.xml", "select_by": "issue_age"}
    return files
