"""Write the invented xls workbooks beside this script. It needs the package xlwt."""

from pathlib import Path

import xlwt

HERE = Path(__file__).parent

book = xlwt.Workbook()
page = book.add_sheet("rates")
page.write(0, 0, "Invented rates")
rows = [
    ["age", "from", "to", "rate"],
    ["80-84", "alive", "dead", 0.1],
    ["85+", "alive", "dead", 0.2],
]
for row, cells in enumerate(rows, 2):
    for column, cell in enumerate(cells):
        page.write(row, column, cell)
book.save(HERE / "rates.xls")

book = xlwt.Workbook()
page = book.add_sheet("data")
for column, name in enumerate(["age", "qx", "checked"]):
    page.write(0, column, name)
for row, (age, qx) in enumerate([(90, 0.2), (91, 0.25), (92, 1)], 1):
    page.write(row, 0, age)
    page.write(row, 1, qx, xlwt.easyxf(num_format_str="0.0%"))
page.write(1, 2, 1)
page.row(2).set_cell_error(2, "#REF!")
page.write(3, 2, 1)
page.row(2).hidden = True
book.save(HERE / "cell_formats.xls")
