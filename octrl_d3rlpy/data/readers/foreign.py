"""Formats that are not read, told by their first bytes, and the way to convert each."""

import re

_UNPACK = "Unpack it, and name the folder or the file"
_SAVE = "Save it as .xlsx or CSV"
_TO_CSV = "and save the table with to_csv"
# The pattern that each format's files start with, its name, and the advice.
_FORMATS = (
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "packed with bzip2, xz or Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", _SAVE),
    (rb"PK\x03\x04.*xl/(_rels/)?workbook\.bin", "a binary Excel workbook", _SAVE),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|html|!doctype|table)", "XML or HTML", _SAVE),
    (rb"%PDF-", "a PDF document", "Export the table as CSV from the program that made it"),
    (rb"CDF[\x01\x02\x05]", "netCDF 3", "Convert it with nccopy -k nc4"),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", f"Load it with pandas.read_feather, {_TO_CSV}"),
    (rb"SQLite format 3", "an SQLite database", "Export a table with sqlite3 -csv -header"),
    (rb"\x80[\x02-\x05][\x95c}\]]", "a pickle, which could run code", f"Load it, {_TO_CSV}"),
    (rb"TDSm", "a TDMS file", f"Load it with npTDMS, {_TO_CSV}"),
    (rb"MDF {5}\d", "an MDF file", "Export it as CSV with asammdf"),
    (rb"ULog\x01", "a PX4 ULog", "Convert it with pyulog's ulog2csv"),
    (rb"\xa3\x95\x80", "an ArduPilot log", "Convert it with mavlogdump.py --format csv"),
    (rb"H Product:Blackbox", "a raw Blackbox log", "Convert it with blackbox_decode"),
    (rb"WPILOG", "a WPILib data log", "Export it as CSV with AdvantageScope"),
    (rb"#ROSBAG", "a ROS bag", "Export each topic with rostopic echo -p -b"),
    (rb"\x89MCAP", "an MCAP file", "Export its topics as CSV, as PlotJuggler does"),
    (rb"Program Version,EnergyPlus", "EnergyPlus's raw output", "Convert it with ReadVarsESO"),
)
#: Bytes at the start of a file that tell these formats: a budget.
START_BYTES = 4096


def refuse_foreign(start: bytes, origin: str) -> None:
    """Raises if a file that begins with ``start`` is in one of these formats."""
    for pattern, name, advice in _FORMATS:
        if re.match(pattern, start[:START_BYTES], re.DOTALL):
            raise ValueError(f"{origin} is {name}, and that format is not read. {advice}.")
