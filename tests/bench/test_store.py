import pytest

from bench.churn import __main__ as churn
from bench.store import NotMeasuredError, Store


def test_a_failed_run_leaves_no_file(tmp_path):
    with pytest.raises(ZeroDivisionError):
        Store(tmp_path, lambda name: {"seconds": 1 / 0}).result("run")
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(NotMeasuredError, match="run"):
        Store(tmp_path).result("run")


@pytest.mark.parametrize("damage", [b"", b"{", b"[]", b"\xff"])
def test_a_damaged_file_is_named(tmp_path, damage):
    (tmp_path / "lr 0.1.json").write_bytes(damage)
    with pytest.raises(ValueError, match=r"lr 0\.1\.json is damaged.*delete it"):
        Store(tmp_path).result("lr 0.1")


def test_churn_measures_a_run_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(churn.pace, "measure", [{"seconds": 1.5}].pop)
    for _ in range(2):
        churn.main(["pace", "--out", str(tmp_path / "new")])
        assert capsys.readouterr().out == "pace\n  seconds: 1.5\n"
    assert (tmp_path / "new" / "pace.json").read_text() == '{"seconds": 1.5}'
