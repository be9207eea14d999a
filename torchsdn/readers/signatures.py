"""Telling a file's format by its content, and refusing by name those that are not read."""

import io
import re
import zipfile

from torchsdn.readers.source import Source

#: The formats that list their nodes, and may give them attributes.
NETWORKS = ("GML", "GraphML", "GEXF", "Pajek", "node-link JSON", "adjacency list")
#: The formats that hold several arrays by name.
ARCHIVES = ("npz", "MATLAB")

_AS_CSV = "Save the table as CSV"
_AS_GRAPHML = "Save the graph as GraphML, GML or an edge list"
_REFUSED = {
    "an SPSS file": f"{_AS_CSV}, in SPSS or with pandas.read_spss",
    "a SAS file": f"{_AS_CSV}, in SAS or with pandas.read_sas",
    "an R data file": f"{_AS_CSV} in R, with write.csv",
    "a Parquet file": f"{_AS_CSV}, with pandas.read_parquet",
    "an Arrow (Feather) file": f"{_AS_CSV}, with pandas.read_feather",
    "a MATLAB 7.3 file": "Save it in MATLAB with the flag -v7",
    "an HDF5 file": _AS_CSV,
    "an SQLite database": _AS_CSV,
    "an old (xls) or password-protected Excel file": "Save it as plain xlsx or CSV",
    "a binary Excel workbook (xlsb)": "Save it as xlsx or CSV",
    "an OpenDocument file": "Save it as xlsx or CSV",
    "a Word document": _AS_CSV,
    "a PDF document": _AS_CSV,
    "an image": _AS_CSV,
    "a PyTorch file": "Save the tensor with numpy.save",
    "a Python pickle": "Save the numbers as CSV, or with numpy.save",
    "a 7z archive": "Unpack it",
    "a RAR archive": "Unpack it",
    "a Zstandard archive": "Unpack it",
    "a Gephi project": "Export the graph from Gephi as GEXF",
    "a Git LFS pointer": "Fetch the file that it stands for with git lfs pull",
    "an HTML page": "If it shows a file, download the raw file",
    "an XML file of an unknown kind": f"{_AS_GRAPHML}, or a table as CSV",
    "a JSON file without a graph's nodes and links": f"{_AS_GRAPHML}, or a table as CSV",
    "an ARFF file": _AS_CSV,
    "a Graphviz DOT file": _AS_GRAPHML,
    "a UCINET DL file": _AS_GRAPHML,
    "a NetDraw VNA file": _AS_GRAPHML,
    "a GDF file": _AS_GRAPHML,
    "a Trivial Graph Format file": _AS_GRAPHML,
    "a Tulip file": _AS_GRAPHML,
    "a Cytoscape JSON file": _AS_GRAPHML,
    "a Cytoscape SIF file": _AS_GRAPHML,
    "an LGL file": _AS_GRAPHML,
    "a DIMACS file": _AS_GRAPHML,
    "a METIS file": _AS_GRAPHML,
    "a LEDA file": _AS_GRAPHML,
    "a graph6 or sparse6 file": _AS_GRAPHML,
    "a Harwell-Boeing file": "Save the matrix as Matrix Market",
}
_BINARY_SIGNS = {
    "npy": rb"\x93NUMPY",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]",
    "a MATLAB 7.3 file": rb"MATLAB 7\.3 MAT",
    "MATLAB": rb"MATLAB \d\.\d MAT",
    "an SPSS file": rb"\$FL[23]@|.{0,500}SPSS PORT FILE",
    "a SAS file": rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60",
    "an R data file": rb"RD[ABX][23]\n|[XB]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n",
    "a Parquet file": rb"PAR1[\x00-\x1f]",
    "an Arrow (Feather) file": rb"ARROW1\x00|FEA1\x00",
    "an HDF5 file": rb"\x89HDF",
    "an SQLite database": rb"SQLite format 3\x00",
    "an old (xls) or password-protected Excel file": rb"\xd0\xcf\x11\xe0",
    "a PDF document": rb"%PDF-\d",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a Python pickle": rb"\x80[\x02-\x05][^\x00]",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
}
_TEXT_SIGNS = {
    "Matrix Market": rb"(?i)\A\s*%+MatrixMarket",
    "an HTML page": rb"(?i)\A\s*<(!doctype html|html)",
    "GraphML": rb"<graphml[\s>]",
    "GEXF": rb"<gexf[\s>]",
    "GML": rb"(?m)(^|\")\s*graph\s*\[(?!\s*\w+\s*=)",
    "Pajek": rb"(?im)^[ \t]*\*vertices[ \t]+\d",
    "an XML file of an unknown kind": rb"\A\s*<\?xml",
    "JSON": rb"\A\s*(\{\s*\"[^\"]*\"\s*:|\[\s*[\[{]|\[[-+\d\s.,eE]*\]\s*\Z)",
    "adjacency list": rb"\A#.*\r?\n# GMT .*\r?\n#",
    "a Git LFS pointer": rb"\Aversion https://git-lfs",
    "an ARFF file": rb"(?im)^@relation\s",
    "a Graphviz DOT file": rb"(?im)^\s*(strict\s+)?(di)?graph(\s+(\w+|\"[^\"]*\"))?\s*\{(?!['}])",
    "a UCINET DL file": rb"(?i)\A\s*dl[\s,]+(n|nr|nc|nm|format)\s*=",
    "a NetDraw VNA file": rb"(?im)^\*(node|tie) data",
    "a GDF file": rb"(?i)\A\s*nodedef>",
    "a Tulip file": rb"\A\s*\(tlp ",
    "a DIMACS file": rb"(?m)^p (edge|col|sp|max|min|tw) +\d+ +\d+\s*$",
    "a LEDA file": rb"(?m)^LEDA\.GRAPH",
    "a graph6 or sparse6 file": rb"\A>>(graph|sparse)6<<",
}
# For formats with no sign of their own, and for files so damaged that they have lost it.
_SUFFIXES = {
    ".mtx": "Matrix Market",
    ".graphml": "GraphML",
    ".gml": "GML",
    ".gexf": "GEXF",
    ".adjlist": "adjacency list",
    ".tgf": "a Trivial Graph Format file",
    ".sif": "a Cytoscape SIF file",
    ".lgl": "an LGL file",
    ".metis": "a METIS file",
    ".g6": "a graph6 or sparse6 file",
    ".s6": "a graph6 or sparse6 file",
    ".rb": "a Harwell-Boeing file",
    ".hb": "a Harwell-Boeing file",
}
_BINARY_SUFFIXES = {
    ".mat": "MATLAB",
    ".dta": "Stata",
    ".sav": "an SPSS file",
    ".rds": "an R data file",
    ".rda": "an R data file",
    ".rdata": "an R data file",
    ".parquet": "a Parquet file",
}
_ZIP_MEMBERS = {
    "a binary Excel workbook (xlsb)": r"xl/workbook\.bin",
    "xlsx": r"xl/.*",
    "a Word document": r"word/document\.xml",
    "an OpenDocument file": r"content\.xml",
    "a PyTorch file": r".*/data\.pkl",
    "a Gephi project": r"Project_xml",
}


def format_of(source: Source, data: bytes) -> str:
    """The name of a format that is read. Delimited text is "text"."""
    kind = _kind(source, data)
    if kind in _REFUSED:
        raise source.error(f"this is {kind}, which torchsdn does not read. {_REFUSED[kind]}.")
    return kind


def _kind(source: Source, data: bytes) -> str:
    if data.startswith(b"PK\x03\x04"):
        return zip_kind(source, data)
    start, suffix = data[:4096], source.path.suffix.lower()
    for kind, sign in _BINARY_SIGNS.items():
        if re.match(sign, start, re.DOTALL):
            return kind
    if suffix in _BINARY_SUFFIXES and b"\0\0" in start:
        return _BINARY_SUFFIXES[suffix]
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    kind = next((kind for kind, sign in _TEXT_SIGNS.items() if re.search(sign, start)), _SUFFIXES.get(suffix, "text"))
    if kind == "text" and suffix == ".graph" and _has_a_line_for_each_node(data):
        return "a METIS file"
    if kind == "JSON" and b'"elements"' in data and b'"nodes"' in data:
        return "a Cytoscape JSON file"
    if kind == "JSON":
        is_graph = b'"nodes"' in data and (b'"links"' in data or b'"edges"' in data)
        return "node-link JSON" if is_graph else "a JSON file without a graph's nodes and links"
    return kind


def _has_a_line_for_each_node(data: bytes) -> bool:
    """METIS states the numbers of nodes and edges, and then lists each node's neighbours."""
    rows = [line.split() for line in data.splitlines() if not line.startswith(b"%")]
    return len({len(row) for row in rows if row}) > 1 and rows[0][:1] == [b"%d" % (len(rows) - 1)]


def zip_kind(source: Source, data: bytes) -> str:
    """Many formats are zip archives inside. One that is nothing more is "zip"."""
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise source.error(f"this zip archive, xlsx workbook or npz file is damaged: {error}.") from None
    if all(name.endswith(".npy") for name in names):
        return "npz"
    for kind, member in _ZIP_MEMBERS.items():
        if any(re.fullmatch(member, name) for name in names):
            return kind
    return "zip"
