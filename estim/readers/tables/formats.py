"""Naming the formats that are not tables, so that they are not refused as damaged text."""

import re

from estim.messages import InputError

_EXPORT = "Export the table as CSV."
_UNPACK = "Unpack it first."
_BY_OPENING = {
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb"....Standard (Jet|ACE) DB": ("an Access database", _EXPORT),
    rb"[\x03\x30\x83\x8b\xf5][^\0][\x01-\x0c][\x01-\x1f]...\0": ("a dBase table", _EXPORT),
    rb"PAR1[\x00-\x1f]": ("a Parquet file", _EXPORT),
    rb"ARROW1\0|FEA1\0": ("a Feather or Arrow file", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("a NetCDF or HDF5 file", _EXPORT),
    rb"\$FL[23]@": ("an SPSS file", _EXPORT),
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": ("a Stata file", _EXPORT),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _EXPORT),
    rb"MATLAB [57]\.": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"\0\0\x27\x0a": ("a shapefile", "Export its table of attributes as CSV."),
    rb"%PDF-": ("a PDF document", "Copy its table into a workbook."),
    rb"\{\\rtf": ("a rich-text document", "Save it as plain text."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("a picture", "Type its table in."),
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("compressed", _UNPACK),
    rb"(\xef\xbb\xbf)?\s*<(?i:!doctype html|html|table)": (
        "a web page",
        "Download the data themselves, or open it in a spreadsheet and save it as CSV.",
    ),
    rb"(\xef\xbb\xbf)?\s*<\?xml": ("an XML file", _EXPORT),
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': ("a JSON file", _EXPORT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Download the file itself."),
}


def refuse_other_formats(data: bytes, source: str) -> None:
    for pattern, (name, advice) in _BY_OPENING.items():
        if re.match(pattern, data[:400], re.DOTALL):
            raise InputError(f"{source} is {name}, which estim does not read. {advice}")
