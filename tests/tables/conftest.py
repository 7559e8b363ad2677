import pandas as pd
import pytest

import ruviii as ruv


@pytest.fixture
def read(tmp_path):
    """Return a function that saves a table and a sheet, and reads them."""

    def save(content, name):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    def read(table, samples=None, name="t.csv", **options):
        if isinstance(samples, str | bytes | dict):
            samples = save(samples, "sheet.csv")
        return ruv.read_table(save(table, name), samples, **options)

    return read
