"""Material laws and the return map, in UFL alone: no mesh, solver or file."""
