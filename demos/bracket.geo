// The mesh of bracket_3d.py, in mm: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 60, 20, 8};
Box(2) = {0, 0, 0, 14, 20, 30};
Cylinder(3) = {14, -1, 14, 0, 22, 0, 6};  // leaves a fillet between arm and back
Box(4) = {8, 0, 14, 10, 20, 20};
Cylinder(5) = {46, 10, -1, 0, 0, 10, 5};
BooleanDifference(6) = {Volume{2}; Delete;}{Volume{3, 4}; Delete;};
BooleanUnion(7) = {Volume{1}; Delete;}{Volume{6}; Delete;};
BooleanDifference(8) = {Volume{7}; Delete;}{Volume{5}; Delete;};

e = 0.01;
Physical Surface("wall") = Surface In BoundingBox{-e, -e, -e, e, 20 + e, 30 + e};
Physical Surface("fillet") = Surface In BoundingBox{8 - e, -e, 8 - e, 14 + e, 20 + e, 14 + e};
Physical Surface("bolt hole") = Surface In BoundingBox{41 - e, 5 - e, -e, 51 + e, 15 + e, 8 + e};
Physical Surface("underside") = Surface In BoundingBox{-e, -e, -e, 60 + e, 20 + e, e};
Physical Volume("steel") = {8};

Mesh.MeshSizeMax = 4;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 2;
Mesh.Binary = 1;
