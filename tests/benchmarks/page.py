"""Write measured tables into a Markdown page, between comments that name them.

A table is a list of rows, and a row maps the headings of columns to the text of its cells.
"""

import re


def markdown(rows):
    """Return a table with each heading that any row has. A row's missing cells are blank."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))

    def line(cells):
        texts = (" ".join(str(cell).split()).replace("|", r"\|") for cell in cells)
        return "|" + "".join(f" {text} |" if text else " |" for text in texts)

    body = [line(row.get(heading, "") for heading in headings) for row in rows]
    return "\n".join([line(headings), "|" + "---|" * len(headings), *body])


def table_names(page):
    return re.findall(r"^<!-- table: (\S+) -->$", page, flags=re.MULTILINE)


def with_table(page, name, rows, caption):
    """Return the page with the table of this name, and its caption, replaced."""
    opening, closing = f"<!-- table: {name} -->\n", "<!-- end of table -->"
    before, _, rest = page.partition(opening)
    replaced, found, after = rest.partition(closing)
    if not found or table_names(replaced) or opening in after:
        raise ValueError(f"The page needs {opening.strip()} once, and then {closing}.")
    if not rows:
        raise ValueError(f"The table {name} has no rows.")
    return f"{before}{opening}\n{markdown(rows)}\n\n*{caption}*\n\n{closing}{after}"
