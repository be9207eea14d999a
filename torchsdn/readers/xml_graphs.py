"""GraphML and GEXF, brought into the form that NetworkX reads rightly.

It knows only some namespaces, refuses an edge whose direction is not the graph's, and makes a node of any edge's end.
"""

import copy
import io
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
_GEXF = "{http://www.gexf.net/1.2draft}"


def parse_graphml(networkx: ModuleType, data: bytes) -> Any:
    root = ElementTree.fromstring(data)
    for element in root.iter():
        if "}" not in element.tag:
            element.tag = _GRAPHML + element.tag
    _require_listed_ends(root, _GRAPHML)
    for graph in root.findall(f"{_GRAPHML}graph"):
        edges, usual = list(graph.iter(f"{_GRAPHML}edge")), str(graph.get("edgedefault") == "directed")
        one_way = [edge.attrib.pop("directed", usual).lower() in ("true", "1") for edge in edges]
        graph.set("edgedefault", "directed" if any(one_way) else "undirected")
        for edge, directed in zip(edges, one_way, strict=True):
            if any(one_way) and not directed:
                back = copy.deepcopy(edge)
                back.attrib = {"source": edge.attrib["target"], "target": edge.attrib["source"]}
                graph.append(back)
    return networkx.read_graphml(io.BytesIO(ElementTree.tostring(root)))


def parse_gexf(networkx: ModuleType, data: bytes) -> Any:
    root = ElementTree.fromstring(data)
    for element in root.iter():
        if "viz}" not in element.tag:
            element.tag = _GEXF + element.tag.rpartition("}")[2]
    _require_listed_ends(root, _GEXF)
    for graph in root.iter(f"{_GEXF}graph"):
        edges = list(graph.iter(f"{_GEXF}edge"))
        one_way = [edge.get("type", graph.get("defaultedgetype")) == "directed" for edge in edges]
        graph.set("defaultedgetype", "directed" if any(one_way) else "undirected")
        both_ways = "mutual" if any(one_way) else "undirected"
        for edge, directed in zip(edges, one_way, strict=True):
            edge.set("type", "directed" if directed else both_ways)
    return networkx.read_gexf(io.BytesIO(ElementTree.tostring(root)))


def _require_listed_ends(root: ElementTree.Element, namespace: str) -> None:
    nodes = {node.get("id") for node in root.iter(f"{namespace}node")}
    for edge in root.iter(f"{namespace}edge") if nodes else ():
        for end in (edge.get("source"), edge.get("target")):
            if end not in nodes:
                raise ValueError(f"an edge ends at {end!r}, which is no node's id")
