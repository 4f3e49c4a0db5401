import io
from decimal import Decimal

import pyarrow as pa
import pytest

from harvester.export.text_files import write_csv

DIGITS = "98765432109876543210987654.000000000321"


@pytest.mark.parametrize(("excel_br", "mark"), [(False, "."), (True, ",")])
def test_csv_keeps_all_38_digits(excel_br, mark):
    rows, file = pa.table({"valor": [Decimal(DIGITS)]}), io.BytesIO()
    write_csv(file, rows.schema, [rows], excel_br)
    assert file.getvalue().decode().split()[1] == DIGITS.replace(".", mark)
