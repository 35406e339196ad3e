"""Nodes that are one: across a tie, and between user elements and a copy that has nodes of its own."""

import numpy as np

from dplast.errors import InputError, place
from dplast.fem.cells import nearest
from dplast.mesh.formats.abaqus.cards import Card
from dplast.mesh.formats.abaqus.model import Block
from dplast.mesh.raw import NODES
from dplast.mesh.shapes import Blocks, Lookup, all_keys, edges_of, keys, merged, stacked
from dplast.mesh.topology import Topology

_NEAR = 1e-3  # of the shortest edge at a node


def copies(points: np.ndarray, cells: list[Block]) -> np.ndarray:
    """Pairs of nodes in one place, in cells that lie on each other."""
    _, spot = np.unique(np.ascontiguousarray(points + 0.0).view("V24").ravel(), return_inverse=True)
    if spot.max() + 1 == len(points):
        return np.empty((0, 2), dtype=int)
    places = stacked((keys(spot[block.corners]) for block in cells), np.uint64)
    own = stacked((keys(block.corners) for block in cells), np.uint64)
    twice = places[Lookup(places, own).get(places, 0) != own]
    nodes, codes = [], []
    for block in cells:
        where = keys(spot[block.corners])
        nodes.append(own := block.nodes[covered := np.isin(where, twice)])
        codes.append(np.uint64(3) * where[covered, None] + keys(spot[own][..., None]))
    node, code = stacked(nodes), stacked(codes, np.uint64)
    return np.column_stack([node, Lookup(code, node).get(code)])


def tied(mesh: Topology, card: Card, surfaces: list[Blocks]) -> np.ndarray | None:
    """The pairs of nodes that a tie joins; None if a surface is not on the body."""
    faces, nodes = [], []
    for surface in surfaces:
        listed = stacked([surface.get(NODES, np.empty(0, int))])
        sides = [(shape, rows[mesh.sharing(rows) > 0]) for shape, rows in surface.items() if shape != NODES]
        faces.append(merged([*sides, *mesh.span(listed)[0].items()]))
        nodes.append(np.union1d(mesh.nodes_of(faces[-1]), listed[mesh.used[listed]]))
    if not all(map(len, nodes)):
        return None
    edges = edges_of(mesh.cells if not faces[0] else faces[0])
    lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=1)[:, 0], axis=1)
    size = np.full(len(mesh.points), lengths.max())
    np.minimum.at(size, edges[lengths > 0], lengths[lengths > 0, None])
    distance, index = nearest(mesh.points[nodes[1]], mesh.points[nodes[0]])
    close = distance <= _NEAR * size[nodes[0]]
    pairs = np.column_stack([nodes[0], nodes[1][index]])[close]

    partner = np.arange(len(mesh.points))
    partner[pairs[:, 0]] = pairs[:, 1]
    faces[0] = {shape: partner[rows] for shape, rows in faces[0].items()}
    alone = [merged((k, x[~np.isin(keys(x), all_keys(b))]) for k, x in a.items()) for a, b in (faces, faces[::-1])]
    matched = sum(map(len, faces[0].values())) > sum(map(len, alone[0].values())) if all(faces) else close.all()
    # One surface may reach beyond the other, but faces that have no partner must not lie on each other.
    astray = [] if matched else [mesh.points[nodes[0][distance.argmax()]]]
    for own, other in (alone, alone[::-1]) if all(alone) else ():
        centres = np.concatenate([mesh.points[rows].mean(axis=1) for rows in other.values()])
        for x in (mesh.points[rows] for rows in own.values()):
            radius = np.linalg.norm(x - x.mean(axis=1, keepdims=True), axis=2).max(axis=1)
            astray += list(x.mean(axis=1)[nearest(centres, x.mean(axis=1))[0] < 0.9 * radius][:1])
    if astray:
        raise InputError(
            f"{card.title} joins meshes whose nodes do not match, as near {place(astray[-1][: mesh.dimension])}, and "
            "dplast can only merge nodes. Give both sides one mesh, or pick one side with instances=."
        )
    return pairs
