"""Abaqus and CalculiX input files.

meshlane and meshio drop surfaces, ties and user elements, and most plane element types, so the keywords are read here.
"""

from dplast.mesh.formats.abaqus.assembly import read_abaqus

__all__ = ["read_abaqus"]
