import pytest

from torch_engsf._files import read_observations


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("read") / "data.csv"

    def write_and_read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, **options)

    return write_and_read
