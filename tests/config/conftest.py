import pytest


@pytest.fixture(params=["memory", "csv", "xlsx"])
def given(request, tmp_path):
    """A frame or series as it is, or saved, with its index unless that is pandas' own."""

    def save(value):
        if request.param == "memory":
            return value
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{request.param}"
        value = value.rename("value") if value.ndim == 1 else value
        write = value.to_csv if request.param == "csv" else value.to_excel
        write(path, index=list(value.index) != list(range(len(value))))
        return path

    return save
