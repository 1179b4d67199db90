import pytest

#: The same code on fewer particles, which is enough in one or two parameters.
FEWER = {
    "survey._FEWEST": 24,
    "survey._PER_ENTRY": 12,
    "rounds.N_STARTS": 64,
    "propose.N_STARTS": 64,
    "peaks._N_CLIMBS": 3,
    "stopping._N_JUDGED": 6,
    "start._N_DRAWS": 200,
    "batch._N_CANDIDATES": 120,
}


@pytest.fixture(autouse=True)
def fewer_particles(monkeypatch):
    for name, value in FEWER.items():
        monkeypatch.setattr(f"pmcalib.design.sequential.{name}", value)
