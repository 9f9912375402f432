"""The columns of the service table by which a proxy tells the services apart."""

import re

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.sheet import BLANKS, Column, Sheet

MATCH_COLUMNS = (Column("host", may_be_empty=True), Column("path", may_be_empty=True))
FORMS = {
    "host": (r"(?:https?://)?([a-z0-9][a-z0-9.-]{0,252}?)\.?(?::\d+)?/?", "a host name"),
    "path": (r"(/[^?#*\s]*?)/?\*?", "a path that begins with /"),
}


def read_matches(sheet: Sheet) -> dict[str, list[list[str]]]:
    """Each service's `hosts` and `paths`, where the table has any. A cell may list several."""
    found = {}
    for role, (form, wanted) in FORMS.items():
        cells = (
            x if isinstance(x, str) and x.casefold() not in BLANKS else ""
            for x in sheet.values[role]
        )
        texts = [re.findall(r"[^;,|\s]+", x.lower() if role == "host" else x) for x in cells]
        matches = [[re.fullmatch(form, x, re.ASCII) for x in row] for row in texts]
        if not any(map(any, matches)):  # then the column means something else
            for facts in (x for x in sheet.files if role in x["columns"] and any(texts)):
                facts["unused"].append(facts["columns"].pop(role))
            continue
        for row in (row for row, each in enumerate(matches) if not all(each)):
            raise InputError(f"{sheet.cell(row, role)} is {texts[row]}, but must be {wanted}.")
        found[f"{role}s"] = [[x[1] for x in row if x] for row in matches]
    return found
