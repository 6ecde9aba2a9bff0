import pytest

from mpisync.model.runfile import load_settings
from mpisync.networks.load import load_nodes


@pytest.fixture
def describe(tmp_path):
    """The sections of a run on the given lines and buses, which are saved as files."""

    def describe(lines, buses=None, **sections):
        (tmp_path / "lines.csv").write_text(lines)
        table = {"seed": 1, "run": {"time": 1}, **sections}
        table["network"] = {"file": str(tmp_path / "lines.csv"), **sections.get("network", {})}
        usual = {"units": "physical", "inertia": 1, "friction": 1, "coupling": 1, "temperature": 0, "sigma": 1}
        model = usual | sections.get("model", {})
        if buses is not None:
            (tmp_path / "buses.csv").write_text(buses)
            table["oscillators"] = {"file": str(tmp_path / "buses.csv")}
        table["model"] = {key: value for key, value in model.items() if value is not None}
        return table

    return describe


@pytest.fixture
def loaded(describe):
    return lambda *files, **sections: load_nodes(load_settings(describe(*files, **sections)))
